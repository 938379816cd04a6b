//! Distributed Benefit (Taghizadeh et al., *Distributed Cooperative Caching in Social Wireless
//! Networks*, §6): keep the copies that save the mesh most.
//!
//! Any copy saves β on each of this node's requests. The primary one also saves 1 − β on everyone's.
//! Rates are forecasts, whose order changes with every request, so victims come from a sample.

use crate::catalog::{Item, Market, Outlook, Policy, Sampler};
use crate::estimate::{Forecast, Prospect, RequestStream};
use crate::{Name, Role};

/// Even where the radio is free, a local hit is a little better than a peer's.
const LEAST_BETA: f64 = 1e-3;
/// The usual price follows the last so many evictions.
const PRICE_MEMORY: f64 = 16.0;
/// A move is paid for at once, and is made for the best of several uncertain forecasts. So only this
/// share of the requests that are foretold for it counts.
const SHARE_FOR_A_MOVE: f64 = 0.7;

pub(crate) struct Benefit {
    beta: f64,
    sampler: Sampler,
    usual_price: f64,
}

impl Benefit {
    pub(super) fn new(beta: f64) -> Self {
        let beta = beta.max(LEAST_BETA);
        Self { beta, sampler: Sampler::default(), usual_price: 0.0 }
    }

    fn benefit(&self, forecast: &Forecast, role: Role) -> f64 {
        match role {
            Role::Primary => {
                forecast.rate(RequestStream::Own)
                    + (1.0 - self.beta) * forecast.rate(RequestStream::Heard)
            }
            Role::Secondary | Role::Communal => self.beta * forecast.rate(RequestStream::Own),
        }
    }

    /// What a last copy saves at another node, after its move is paid, over the best stay there.
    fn benefit_elsewhere(&self, forecast: &Forecast, share: f64) -> f64 {
        let net = |it: Prospect| ((1.0 - self.beta) * it.downloads_spared - self.beta) / it.stay;
        forecast.prospects(share).map(net).fold(0.0, f64::max)
    }

    /// What the mesh loses if the item leaves: for a neighbour at the price `outlet`, or for good.
    fn loss(&self, item: &Item, outlook: &Outlook, outlet: Option<f64>) -> f64 {
        let forecast = outlook.forecast(item);
        let saved = outlet
            .filter(|_| item.movable && item.size <= outlook.movable_bytes)
            .map_or(0.0, |price| {
                (self.benefit_elsewhere(&forecast, SHARE_FOR_A_MOVE) - price).max(0.0)
            });
        let as_base =
            if item.role == Role::Primary { (outlook.worth_as_base)(&item.name) } else { 0.0 };
        self.benefit(&forecast, item.role) + as_base - saved
    }

    /// The objects to give up for `needed` bytes, and the mean loss for a byte.
    fn cheapest(
        &self,
        needed: u64,
        outlook: &Outlook,
        outlet: Option<f64>,
        spared: Option<Name>,
    ) -> Option<(Vec<Name>, f64)> {
        let outlet = outlet.filter(|_| needed <= outlook.movable_bytes);
        let chosen =
            self.sampler.least(needed, outlook, spared, |item| self.loss(item, outlook, outlet))?;
        // All of the last one goes, however little of its room is needed.
        let lost: f64 = chosen.iter().map(|(loss, item)| loss * item.size as f64).sum();
        let freed: u64 = chosen.iter().map(|(_, item)| item.size).sum();
        Some((chosen.into_iter().map(|(_, item)| item.name).collect(), lost / freed.max(1) as f64))
    }
}

impl Policy for Benefit {
    fn place(&mut self, _item: Item) {}

    fn remove(&mut self, _name: &Name) {
        self.sampler.advance();
    }

    fn victims(&mut self, newcomer: &Item, needed: u64, outlook: &Outlook) -> Option<Vec<Name>> {
        if needed == 0 {
            return Some(Vec::new());
        }
        let (chosen, price) =
            self.cheapest(needed, outlook, outlook.outlet, Some(newcomer.name))?;
        self.usual_price += (price - self.usual_price) / PRICE_MEMORY;
        let benefit = self.benefit(&outlook.demand.forecast(&newcomer.name), newcomer.role);
        (newcomer.pinned || price <= benefit).then_some(chosen)
    }

    fn retune(&mut self, _outlook: &Outlook) {}

    fn market(&self) -> Option<&dyn Market> {
        Some(self)
    }
}

impl Market for Benefit {
    fn price(&self, needed: u64, spared: Option<Name>, outlook: &Outlook) -> Option<f64> {
        Some(self.cheapest(needed, outlook, outlook.outlet, spared)?.1)
    }

    fn prefers_here(
        &self,
        newcomer: &Item,
        needed: u64,
        there: Option<f64>,
        outlook: &Outlook,
    ) -> bool {
        let forecast = outlook.demand.forecast(&newcomer.name);
        let price = self.price(needed, Some(newcomer.name), outlook);
        let Some(price) = price.filter(|&price| price <= self.benefit(&forecast, newcomer.role))
        else {
            return false;
        };
        let share = outlook.large_objects_share;
        let Some(there) = there.filter(|&there| there < self.benefit_elsewhere(&forecast, share))
        else {
            return true;
        };
        // What a copy saves over its best stay, less the rent of its room.
        let surplus = |price: f64, beside: &dyn Fn(&Prospect) -> f64| {
            let net = |it: Prospect| {
                (1.0 - self.beta) * it.downloads_spared + beside(&it) - price * it.stay
            };
            forecast.prospects(share).map(net).fold(0.0, f64::max)
        };
        let here = price * (needed as f64 / newcomer.size as f64).min(1.0);
        surplus(there, &|_| -self.beta) <= surplus(here, &|it| self.beta * it.own_requests)
    }

    fn bid(&self, name: &Name, is_download: bool, outlook: &Outlook) -> f64 {
        let share = if is_download { outlook.large_objects_share } else { SHARE_FOR_A_MOVE };
        self.benefit_elsewhere(&outlook.demand.forecast(name), share)
    }

    fn burden(&self, name: &Name, needed: u64, outlook: &Outlook) -> f64 {
        let price = self.price(needed, Some(*name), outlook).unwrap_or(f64::INFINITY);
        let own_use = self.beta * outlook.demand.forecast(name).lasting_rate(RequestStream::Own);
        (self.usual_price.max(price) - own_use).max(0.0)
    }
}
