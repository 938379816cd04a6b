//! The configuration in force, which a reload replaces.

use std::sync::Arc;

use tokio::sync::watch;

use super::Config;

#[derive(Clone)]
pub(crate) struct LiveConfig(watch::Sender<Arc<Config>>);

impl LiveConfig {
    pub(crate) fn new(config: Config) -> Self {
        Self(watch::Sender::new(Arc::new(config)))
    }

    pub(crate) fn get(&self) -> Arc<Config> {
        self.0.borrow().clone()
    }

    pub(crate) fn watch(&self) -> watch::Receiver<Arc<Config>> {
        self.0.subscribe()
    }

    /// Keys that are read only at the start keep their values. Returns those that `new` would change.
    pub(crate) fn replace(&self, mut new: Config) -> Vec<&'static str> {
        let (old, mut held_back) = (self.get(), Vec::new());
        macro_rules! fixed {
            ($($section:ident: $($key:ident),+;)+) => {$($(
                if new.$section.$key != old.$section.$key {
                    held_back.push(concat!(stringify!($section), ".", stringify!($key)));
                    new.$section.$key = Clone::clone(&old.$section.$key);
                }
            )+)+};
        }
        fixed! {
            node: name, state_dir;
            http: listen;
            lan: port;
            cache: policy, lambda, move_budget, doubt_after;
            community: delay;
            presence: max_time, drop;
            energy: send_per_byte, send_per_message, receive_per_byte, receive_per_message;
            prefetch: threshold;
            cost: beta;
            ledger: price, relay_share, payer, sponsor, sign, unsigned_limit;
            mesh: key_file, interfaces, port, metric, overhear, upload_slots;
            search: scheme, max_hops, min_wait;
            region: refresh;
            replication: scheme, period, share, budget, theta;
            uplink: proxy;
            firewall: enable, threshold, hops, lifetime, table_size, admission, theta, sigma;
        }
        self.0.send_replace(Arc::new(new));
        held_back
    }
}
