//! What all of an origin's connections share: content, gates, the budget and the log.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use super::gate::{self, Gate, Hold};
use super::throttle::Throttle;
use super::{Request, Resource};

type Handler = Arc<dyn Fn(&Request) -> Resource + Send + Sync>;

#[derive(Default)]
pub(super) struct Site {
    resources: Mutex<HashMap<String, Resource>>,
    handlers: Mutex<Vec<(String, Handler)>>,
    holds: Mutex<Vec<(String, Hold)>>,
    /// Each request, with the body bytes sent in reply so far.
    log: Mutex<Vec<(Request, Arc<AtomicU64>)>>,
    pub(super) throttle: Option<Throttle>,
    /// Its clients are a long round trip away.
    pub(super) is_far: bool,
}

impl Site {
    pub(super) fn new(bytes_per_second: Option<u64>, is_far: bool) -> Self {
        Self { throttle: bytes_per_second.map(Throttle::new), is_far, ..Self::default() }
    }

    pub(super) fn put(&self, path: &str, resource: Resource) {
        self.resources.lock().unwrap().insert(path.to_owned(), resource);
    }

    pub(super) fn handle(&self, prefix: &str, handler: Handler) {
        self.handlers.lock().unwrap().push((prefix.to_owned(), handler));
    }

    pub(super) fn resource_for(&self, request: &Request) -> Resource {
        self.fixed_resource_for(request)
            .or_else(|| Some(self.handler_for(request)?(request)))
            .unwrap_or_else(Resource::not_found)
    }

    fn fixed_resource_for(&self, request: &Request) -> Option<Resource> {
        let resources = self.resources.lock().unwrap();
        resources.get(&request.path).or_else(|| resources.get(request.bare_path())).cloned()
    }

    /// Hands out a clone, so that a slow handler holds no lock.
    fn handler_for(&self, request: &Request) -> Option<Handler> {
        let handlers = self.handlers.lock().unwrap();
        let matching = handlers.iter().filter(|(prefix, _)| request.path.starts_with(prefix));
        matching.max_by_key(|(prefix, _)| prefix.len()).map(|(_, handler)| Arc::clone(handler))
    }

    pub(super) fn hold(&self, path: &str, after_body_bytes: u64) -> Gate {
        let (gate, hold) = gate::pair(path, after_body_bytes);
        self.holds.lock().unwrap().push((path.to_owned(), hold));
        gate
    }

    pub(super) fn next_hold_at(&self, request: &Request) -> Option<u64> {
        let holds = self.holds.lock().unwrap();
        holds.iter().find(|(path, _)| request.is_for(path)).map(|(_, hold)| hold.offset)
    }

    /// A hold is taken only once it is reached, so a reply that its client leaves does not use it up.
    pub(super) fn take_hold(&self, request: &Request, offset: u64) -> Option<Hold> {
        let mut holds = self.holds.lock().unwrap();
        let is_reached =
            |(path, hold): &(String, Hold)| request.is_for(path) && hold.offset == offset;
        let oldest = holds.iter().position(is_reached)?;
        Some(holds.remove(oldest).1)
    }

    /// Logs a request, and returns the counter for its reply.
    pub(super) fn record(&self, request: &Request) -> Arc<AtomicU64> {
        let counter = Arc::default();
        self.log.lock().unwrap().push((request.clone(), Arc::clone(&counter)));
        counter
    }

    pub(super) fn body_bytes(&self, wanted: impl Fn(&Request) -> bool) -> u64 {
        let log = self.log.lock().unwrap();
        let entries = log.iter().filter(|(request, _)| wanted(request));
        entries.map(|(_, sent)| sent.load(Ordering::SeqCst)).sum()
    }

    pub(super) fn requests(&self, wanted: impl Fn(&Request) -> bool) -> Vec<Request> {
        let log = self.log.lock().unwrap();
        log.iter().map(|(request, _)| request).filter(|request| wanted(request)).cloned().collect()
    }
}
