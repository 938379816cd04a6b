//! Distributed Benefit (Taghizadeh et al., *Distributed Cooperative Caching in Social Wireless
//! Networks*, §6): keep the copies that save the mesh most.
//!
//! Any copy saves β on each of this node's requests. The primary one also saves 1 − β on everyone's.
//! Rates are forecasts, whose order changes with every request, so victims come from a sample.

use crate::catalog::{Item, Market, Outlook, Policy, Sampler};
use crate::estimate::{Forecast, RequestStream};
use crate::{Name, Role};

/// Even where the radio is free, a local hit is a little better than a peer's.
const LEAST_BETA: f64 = 1e-3;
/// The usual price follows the last so many evictions.
const PRICE_MEMORY: f64 = 16.0;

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
    fn benefit_elsewhere(&self, forecast: &Forecast) -> f64 {
        let net = |(stay, spared)| ((1.0 - self.beta) * spared - self.beta) / stay;
        forecast.downloads_spared().map(net).fold(0.0, f64::max)
    }

    /// What the mesh loses if the item leaves: for a neighbour at the price `outlet`, or for good.
    fn loss(&self, item: &Item, outlook: &Outlook, outlet: Option<f64>) -> f64 {
        let forecast = outlook.demand.forecast(&item.name);
        let saved = outlet
            .filter(|_| item.movable)
            .map_or(0.0, |price| (self.benefit_elsewhere(&forecast) - price).max(0.0));
        self.benefit(&forecast, item.role) - saved
    }

    /// The objects to give up for `needed` bytes, and the mean loss for a byte.
    fn cheapest(
        &self,
        needed: u64,
        outlook: &Outlook,
        outlet: Option<f64>,
        spared: Option<Name>,
    ) -> Option<(Vec<Name>, f64)> {
        let chosen =
            self.sampler.least(needed, outlook, spared, |item| self.loss(item, outlook, outlet))?;
        let (mut lost, mut lacking) = (0.0, needed);
        for (loss, item) in &chosen {
            lost += loss * item.size.min(lacking) as f64;
            lacking = lacking.saturating_sub(item.size);
        }
        Some((chosen.iter().map(|(_, item)| item.name).collect(), lost / needed.max(1) as f64))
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
    fn price(&self, needed: u64, outlook: &Outlook) -> Option<f64> {
        Some(self.cheapest(needed, outlook, None, None)?.1)
    }

    fn bid(&self, name: &Name, outlook: &Outlook) -> f64 {
        self.benefit_elsewhere(&outlook.demand.forecast(name))
    }

    fn burden(&self, name: &Name, outlook: &Outlook) -> f64 {
        let own_use = self.beta * outlook.demand.forecast(name).lasting_rate(RequestStream::Own);
        (self.usual_price - own_use).max(0.0)
    }
}
