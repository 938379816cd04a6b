//! Remembering DNS answers, each of which costs a round trip over the line.

use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use coopcache_proto::Time;
use futures_util::future::{BoxFuture, FutureExt, Shared};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::sys::clock;
use crate::types::Failure;

const NAMES_REMEMBERED: NonZeroUsize = NonZeroUsize::new(256).unwrap();
const MAX_ADDRESSES: usize = 32;
/// The C library does not tell an answer's lifetime, so it is taken to be as short as a CDN's.
const FRESH_FOR: Duration = Duration::from_secs(30);
/// For this long an old answer is tried beside a new look-up, much as in RFC 8767.
const USABLE_FOR: Duration = Duration::from_mins(30);

/// A look-up holds a thread, and the disk needs some of those.
static RESOLVING: Semaphore = Semaphore::const_new(16);

type Resolved = Result<Vec<IpAddr>, String>;
type Resolver = fn(String) -> BoxFuture<'static, Resolved>;

pub(super) struct DnsCache {
    known: Mutex<LruCache<String, DnsEntry>>,
    resolver: Resolver,
}

#[derive(Default)]
struct DnsEntry {
    addresses: Vec<IpAddr>,
    fresh_until: Time,
    usable_until: Time,
    /// Concurrent requests share one look-up, or a dead line would use up the threads.
    pending: Option<Shared<BoxFuture<'static, Resolved>>>,
}

pub(super) struct Lookup {
    pub remembered: Vec<IpAddr>,
    /// The new look-up, or `None` if the remembered addresses are fresh.
    pub fresh: Option<Shared<BoxFuture<'static, Resolved>>>,
}

/// Whether a name server has said that there is no such name. The standard library passes on only
/// the text of `EAI_AGAIN`, which glibc and musl word differently.
pub(super) fn is_unknown(failure: &Failure) -> bool {
    matches!(failure, Failure::NoAddress { cause, .. }
        if !["Temporary failure", "Try again"].iter().any(|words| cause.contains(words)))
}

impl Default for DnsCache {
    fn default() -> Self {
        let resolver: Resolver = |name| {
            Box::pin(async move {
                let _turn = RESOLVING.acquire().await;
                let found =
                    tokio::net::lookup_host((name, 0)).await.map_err(|it| it.to_string())?;
                Ok(found.map(|address| address.ip()).take(MAX_ADDRESSES).collect())
            })
        };
        Self { known: LruCache::sparse(NAMES_REMEMBERED).into(), resolver }
    }
}

impl DnsCache {
    pub(super) fn look_up(self: &Arc<Self>, host: &str) -> Lookup {
        self.look_up_at(clock::now(), host)
    }

    fn look_up_at(self: &Arc<Self>, now: Time, host: &str) -> Lookup {
        if let Ok(address) = host.trim_matches(['[', ']']).parse() {
            return Lookup { remembered: vec![address], fresh: None };
        }
        let mut known = self.known.lock();
        let entry = known.get_or_insert_mut_ref(host, DnsEntry::default);
        let remembered =
            if now < entry.usable_until { entry.addresses.clone() } else { Vec::new() };
        let resolve = || {
            // The look-up goes on for the next request, even if this one connects first.
            let task = tokio::spawn(self.clone().resolve(host.to_owned()));
            let answer = task.map(|answer| answer.unwrap_or_else(|error| Err(error.to_string())));
            answer.boxed().shared()
        };
        let fresh =
            (now >= entry.fresh_until).then(|| entry.pending.get_or_insert_with(resolve).clone());
        Lookup { remembered, fresh }
    }

    async fn resolve(self: Arc<Self>, host: String) -> Resolved {
        let answer = (self.resolver)(host.clone()).await;
        if let Some(entry) = self.known.lock().peek_mut(&host) {
            entry.pending = None;
            if let Ok(addresses) = &answer {
                let (now, preferred) = (clock::now(), entry.addresses.first().copied());
                entry.addresses.clone_from(addresses);
                entry.addresses.sort_by_key(|address| Some(*address) != preferred);
                (entry.fresh_until, entry.usable_until) = (now + FRESH_FOR, now + USABLE_FOR);
            }
        }
        answer
    }

    /// The address that has answered is tried first the next time.
    pub(super) fn prefer(&self, host: &str, address: IpAddr) {
        if let Some(entry) = self.known.lock().peek_mut(host) {
            entry.addresses.sort_by_key(|other| *other != address);
        }
    }

    /// Forces a new look-up, because none of the host's addresses has answered.
    pub(super) fn expire(&self, host: &str) {
        if let Some(entry) = self.known.lock().peek_mut(host) {
            entry.fresh_until = Time::START;
        }
    }

    /// Drops the host's addresses, because another server has answered in its place.
    pub(super) fn forget(&self, host: &str) {
        self.known.lock().pop(host);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

    use super::*;

    #[tokio::test]
    async fn an_answer_is_shared_then_remembered_then_tried_beside_a_new_one_and_then_forgotten() {
        static LOOK_UPS: AtomicU8 = AtomicU8::new(0);
        let resolver: Resolver =
            |_| Box::pin(async { Ok(vec![[192, 0, 2, LOOK_UPS.fetch_add(1, Relaxed)].into()]) });
        let names = Arc::new(DnsCache { resolver, ..DnsCache::default() });
        let answer = |number: u8| vec![IpAddr::from([192, 0, 2, number])];
        let after = |time| names.look_up_at(clock::now() + time, "origin.test");

        for Lookup { remembered, fresh } in [after(Duration::ZERO), after(Duration::ZERO)] {
            assert_eq!((remembered, fresh.unwrap().await), (Vec::new(), Ok(answer(0))));
        }
        let Lookup { remembered, fresh } = after(Duration::ZERO);
        assert!(remembered == answer(0) && fresh.is_none());
        let Lookup { remembered, fresh } = after(FRESH_FOR);
        assert_eq!((remembered, fresh.unwrap().await), (answer(0), Ok(answer(1))));
        assert!(after(USABLE_FOR).remembered.is_empty());
    }
}
