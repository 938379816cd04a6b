//! The holder's side: who is reading an object, and sending it to all of them at once.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use coopcache_proto::multicast::{self, Block, ChunkId, Cipher, Listener, Loss};
use coopcache_proto::{Budget, ChunkSet, InterfaceId, NodeId};
use tokio::sync::watch;
use tokio::task::block_in_place;

use crate::cache::MulticastReceiver;
use crate::mesh::BulkSender;
use crate::metrics::Counter;
use crate::share::PeerServer;
use crate::store::{Chunk, Meta};
use crate::sys::clock;

/// A reader takes its first chunk by unicast. The others wait this long for it to join them.
const GATHERING: Duration = Duration::from_secs(2);
/// A reader waits only once, and only within this many requests. The first of a crowd has made a few
/// by the time that the others come.
const EARLY: u32 = 8;
/// Readers that get this many times the multicast rate are in no crowd worth waiting for.
const UNCROWDED: f64 = 4.0;
/// A reader that asks for nothing this long is left out.
const ABSENT: Duration = Duration::from_secs(10);
/// The loss assumed until a reader reports its own. Beacons measure it too roughly.
const USUAL_LOSS: f64 = 0.12;
/// What each chunk that a reader has missed adds to its loss.
const MISS: f64 = 0.1;
/// The weight of a reader's latest rate. A chunk that lay in its socket seems to have taken no time.
const LATEST: f64 = 0.25;

struct Subscriber {
    /// The chunk that it asked for last, and when.
    position: (u32, Instant),
    requests: u32,
    has_waited: bool,
    /// The share of multicast that it misses, if it listens.
    loss: Option<Loss>,
    /// The seconds that a byte of unicast to it takes of the air, once that has been timed.
    airtime: Option<f64>,
    /// What has been multicast while it listened.
    multicast: ChunkSet,
}

impl Subscriber {
    fn is_present(&self) -> bool {
        self.position.1.elapsed() < ABSENT
    }

    fn is_served_by_multicast(&self) -> bool {
        let chunk = self.position.0;
        self.multicast.contains(chunk) || self.multicast.contains(chunk.saturating_sub(1))
    }
}

/// A reader that has not been timed yet is taken to be like the others.
fn usual_airtime(readers: &BTreeMap<u64, Subscriber>) -> Option<f64> {
    let timed = Vec::from_iter(readers.values().filter_map(|it| it.airtime));
    (!timed.is_empty()).then(|| timed.iter().sum::<f64>() / timed.len() as f64)
}

pub(super) struct MulticastGroup {
    interface: InterfaceId,
    readers: watch::Sender<BTreeMap<u64, Subscriber>>,
}

/// One reader's membership of a multicast group.
pub(crate) struct Subscription {
    server: Arc<PeerServer>,
    group: Arc<MulticastGroup>,
    node: NodeId,
    id: u64,
}

impl Subscription {
    /// `None` for a member that is no neighbour.
    pub(crate) fn take(server: &Arc<PeerServer>, meta: &Meta, node: NodeId) -> Option<Self> {
        let interface = server.mesh.address_of(node.tag())?.interface;
        let mut groups = server.multicasts.groups.lock();
        groups.retain(|_, group| group.strong_count() > 0);
        let known = groups.entry((meta.head.key, meta.head.version, interface)).or_default();
        let group = known
            .upgrade()
            .unwrap_or_else(|| Arc::new(MulticastGroup { interface, readers: Default::default() }));
        *known = Arc::downgrade(&group);
        let id = u64::from_le_bytes(coopcache_control::random());
        let reader = Subscriber {
            position: (0, Instant::now()),
            requests: 0,
            has_waited: false,
            loss: None,
            airtime: None,
            multicast: ChunkSet::default(),
        };
        group.readers.send_modify(|readers| drop(readers.insert(id, reader)));
        Some(Self { server: server.clone(), group, node, id })
    }

    fn change(&self, change: impl FnOnce(&mut Subscriber)) {
        self.group.readers.send_modify(|readers| _ = readers.get_mut(&self.id).map(change));
    }

    pub(crate) fn asks_for(&self, chunk: u32) {
        self.change(|reader| {
            reader.position = (chunk, Instant::now());
            reader.requests = reader.requests.saturating_add(1);
        });
    }

    fn hears(&self) -> Option<bool> {
        self.server.mesh.hears_multicast(self.node.tag())
    }

    /// Notes that the reader has asked for unicast, which is a loss if the chunk was multicast.
    pub(crate) fn has_missed(&self, chunk: u32) {
        let miss = if self.hears() == Some(true) { MISS } else { 1.0 };
        self.change(|reader| {
            if let Some(loss) = reader.loss.as_mut().filter(|_| reader.multicast.contains(chunk)) {
                loss.suspect(miss);
            }
        });
    }

    pub(crate) fn listens(&self, rate: Option<u32>, loss: Option<u8>) {
        let mut first_guess = Loss::guessed(USUAL_LOSS);
        if self.hears() == Some(false) {
            first_guess.suspect(1.0);
        }
        let sharers = self.streams() as f64;
        let blend = |known: f64, told: f64| known + (told - known) * LATEST;
        self.change(|reader| {
            let known = reader.loss.get_or_insert(first_guess);
            if let Some(told) = loss {
                known.report(f64::from(told) / 255.0);
            }
            if let Some(told) = rate.map(|rate| (f64::from(rate.max(1)) * sharers).recip()) {
                reader.airtime = Some(reader.airtime.map_or(told, |known| blend(known, told)));
            }
        });
    }

    /// How many streams share the air. All the readers that multicast serves count as one.
    fn streams(&self) -> usize {
        let readers = self.group.readers.borrow();
        let others = readers.iter().filter(|(id, it)| **id != self.id && it.is_present());
        let (by_multicast, by_unicast): (Vec<_>, Vec<_>) =
            others.partition(|(_, it)| it.is_served_by_multicast());
        1 + by_unicast.len() + by_multicast.len().min(1)
    }

    /// Sees to it that the reader has had the chunk by multicast, if that pays.
    pub(crate) async fn multicast(&self, meta: &Meta, index: u32, chunk: &Chunk) -> bool {
        let config = self.server.config.get();
        let rate = config.prefetch.multicast_rate.filter(|_| cfg!(feature = "multicast"));
        let Some(rate) = rate else { return false };
        // Multicast is left to this node's own source, since two senders would split the group.
        if MulticastReceiver::is_open(&self.server.cache, &meta.head.key) {
            return false;
        }
        self.gather(rate).await;
        if !self.has_had(index) && self.plan(index, rate).is_some() {
            let _air = self.server.multicasts.air.lock().await;
            if let Some((loss, served)) = self.plan(index, rate).filter(|_| !self.has_had(index))
                && self.send((meta, index, chunk), loss, rate).await.is_some()
            {
                self.group.readers.send_modify(|readers| {
                    let served = readers.iter_mut().filter(|(id, _)| served.contains(id));
                    served.for_each(|(_, reader)| reader.multicast.insert(index));
                });
            }
        }
        self.has_had(index)
    }

    fn has_had(&self, index: u32) -> bool {
        self.group.readers.borrow().get(&self.id).is_some_and(|it| it.multicast.contains(index))
    }

    async fn gather(&self, rate: u64) {
        let is_gathered = |readers: &BTreeMap<u64, Subscriber>| {
            let is_slow =
                |airtime: f64| airtime * readers.len() as f64 * UNCROWDED * rate as f64 > 1.0;
            let may_wait = readers.get(&self.id).is_some_and(|own| {
                own.requests <= EARLY
                    && !own.has_waited
                    && own.airtime.or_else(|| usual_airtime(readers)).is_some_and(is_slow)
            });
            let is_settled =
                |it: &Subscriber| it.loss.is_some() || it.position.1.elapsed() > GATHERING;
            !may_wait || readers.values().all(is_settled)
        };
        let mut readers = self.group.readers.subscribe();
        if is_gathered(&readers.borrow()) {
            return;
        }
        let gathered = async { readers.wait_for(is_gathered).await.is_ok() };
        let _ = tokio::time::timeout(GATHERING, gathered).await;
        self.change(|reader| reader.has_waited = true);
    }

    /// The loss to provide for and the readers that this serves, if this reader is among them.
    fn plan(&self, index: u32, rate: u64) -> Option<(f64, Vec<u64>)> {
        let readers = self.group.readers.borrow();
        let lacks_it = |it: &Subscriber| {
            it.position.0 <= index && it.is_present() && !it.multicast.contains(index)
        };
        let wanting = readers.iter().filter(|(_, reader)| lacks_it(reader));
        let usual = usual_airtime(&readers);
        let listener = |it: &Subscriber| {
            Some(Listener { rate: it.airtime.or(usual)?.recip(), loss: it.loss?.share() })
        };
        let (ids, listeners): (Vec<_>, Vec<_>) =
            wanting.filter_map(|(&id, it)| Some((id, listener(it)?))).unzip();
        let loss = multicast::plan(&listeners, rate as f64)?;
        let served =
            ids.into_iter().zip(listeners).filter(|(_, it)| it.loss <= loss).map(|(id, _)| id);
        Some((loss, Vec::from_iter(served))).filter(|(_, served)| served.contains(&self.id))
    }

    async fn send(
        &self,
        (meta, index, chunk): (&Meta, u32, &Chunk),
        loss: f64,
        rate: u64,
    ) -> Option<()> {
        let PeerServer { mesh, uploads, stats, .. } = &*self.server;
        let cipher = Cipher::new(&mesh.mesh_key()?);
        let name = mesh.name_of(&meta.head.key);
        let size = meta.head.length.unwrap_or(u64::MAX);
        let subject = ChunkId { sender: mesh.identity.id().tag(), name, size, chunk: index };
        let block = Block {
            head: meta.signed_by(&mesh.identity),
            age_millis: meta.age_millis(),
            seal: chunk.seal,
            data: chunk.data.to_vec(),
        };
        let encode = || cipher.encode(subject, &block, loss, &coopcache_control::random());
        let datagrams = cfg!(feature = "multicast").then(|| block_in_place(encode))?;
        let sender = BulkSender::open(mesh, self.group.interface).ok()?;
        // A timer is good to a millisecond or two, and the radio's queue takes that much.
        let mut pace = Budget::new(rate, rate / 200);
        for datagram in datagrams {
            let bytes = datagram.len() + multicast::HEADERS;
            let delay = pace.borrow(clock::now(), bytes as u64).max(uploads.delay_for(bytes));
            clock::pause(delay).await;
            sender.send(&datagram).await.ok()?;
            stats.add(Counter::Multicast, datagram.len());
        }
        Some(())
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.group.readers.send_modify(|readers| drop(readers.remove(&self.id)));
    }
}
