//! Downloads that take time: a node's own connections, and following another's.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::time::Duration;

use coopcache_control::line::Lines;
use coopcache_proto::fetch::{FetchEvent, Host, LineTask, Order, REVIEW_EVERY, Sign, SourceFault};
use coopcache_proto::object::CHUNK_SIZE;
use coopcache_proto::{Event, Node, Source, Time, Want};

use super::downloads::{Activity, Key};
use super::store::Edition;
use super::tcp::{FlowId, News, Uplinks};
use super::{Alarm, FOR_EVER, World};

/// The daemon's default.
pub(super) const ORIGIN_TIMEOUT: Duration = Duration::from_secs(30);
const LONGEST_CHECK: Duration = Duration::from_secs(10);

pub(super) struct Network {
    uplinks: Uplinks,
    origin: Host,
    /// Each connection's node, and what it is for.
    flows: HashMap<FlowId, (usize, Purpose)>,
    next_review: Option<Time>,
}

#[derive(Clone, Copy)]
enum Purpose {
    Download(Key),
    Probe(Key),
    Check { until: Time },
}

pub(super) struct Following {
    source: Source,
    path: Vec<usize>,
    fetcher: Key,
    /// How far the fetcher has sent. It begins again at the start of a chunk.
    cursor: u64,
    /// How far the fetcher's own connection had come when it last said so.
    told: u64,
}

fn start_of_chunk(position: u64) -> u64 {
    position - position % CHUNK_SIZE
}

impl World {
    /// From now on the origin is behind these lines, and requests overlap.
    pub(crate) fn set_lines(&mut self, lines: Lines) {
        self.network = Some(Network {
            uplinks: Uplinks::new(lines, self.now, self.random.fork()),
            origin: Host { name: "origin".into(), port: 80 },
            flows: HashMap::new(),
            next_review: None,
        });
    }

    pub(super) fn is_one_at_a_time(&self) -> bool {
        self.network.is_none() && self.tolerable_delay.is_none()
    }

    /// Runs until no download is left.
    pub(crate) fn run_downloads(&mut self) {
        while !self.downloads.all.is_empty() && self.step(self.now + FOR_EVER) {}
    }

    /// A node loses its power, and its clients with it.
    #[cfg(test)]
    pub(crate) fn kill(&mut self, node: usize) {
        for key in Vec::from_iter(self.downloads.of(node).map(|(key, _)| key)) {
            self.drop_download(key);
        }
        for other in 0..self.size() {
            self.air.set_link(node, other, 0.0);
            self.air.set_link(other, node, 0.0);
        }
    }

    /// The nodes that are asking the origin for something.
    #[cfg(test)]
    pub(crate) fn fetchers(&self) -> Vec<usize> {
        let is_asking =
            |key: &&Key| matches!(self.downloads.all[key].activity, Activity::AskingOrigin(_));
        self.downloads.all.keys().filter(is_asking).map(|key| key.0).collect()
    }

    #[cfg(test)]
    pub(crate) fn probes(&self) -> usize {
        self.downloads.all.values().filter(|download| download.probe.is_some()).count()
    }

    #[cfg(test)]
    pub(crate) fn downloads_at(&self, node: usize) -> usize {
        self.downloads.of(node).count()
    }

    pub(super) fn origin_host(&self) -> Option<Host> {
        self.network.as_ref().map(|network| network.origin.clone())
    }

    pub(super) fn next_packet(&self) -> Option<Time> {
        self.network.as_ref()?.uplinks.next_event()
    }

    fn open(&mut self, node: usize, bytes: u64, purpose: Purpose) -> Option<FlowId> {
        let network = self.network.as_mut()?;
        let flow = network.uplinks.open(self.now, node, bytes);
        network.flows.insert(flow, (node, purpose));
        self.keep_reviewing();
        Some(flow)
    }

    fn close(&mut self, flow: FlowId) {
        if let Some(network) = &mut self.network {
            network.uplinks.close(flow);
            network.flows.remove(&flow);
        }
    }

    fn keep_reviewing(&mut self) {
        if let Some(network) = self.network.as_mut().filter(|it| it.next_review.is_none()) {
            let due = *network.next_review.insert(self.now + REVIEW_EVERY);
            self.alarms.push(Reverse((due, Alarm::Review)));
        }
    }

    pub(super) fn do_line_tasks(&mut self, node: usize) {
        while let Some(task) = self.line_knowledge[node].poll_task() {
            match task {
                LineTask::Check { .. } => {
                    _ = self.open(node, 0, Purpose::Check { until: self.now + LONGEST_CHECK })
                }
                LineTask::Tell(news) => {
                    self.nodes[node].handle(self.now, Event::Line(news));
                    self.drain(node);
                }
                // The simulator has no connection pool.
                LineTask::DropConnections => {}
            }
        }
    }

    /// Returns `None` in a world with no lines. A member's part of a chunk is fetched again, so that
    /// the chunk can be sealed.
    pub(super) fn ask_origin(&mut self, key: Key) -> Option<FlowId> {
        let download = self.downloads.all.get_mut(&key)?;
        download.own_position =
            download.own_position.max(start_of_chunk(download.position.unwrap_or(0)));
        let bytes = download.length - download.own_position;
        self.open(key.0, bytes, Purpose::Download(key))
    }

    pub(super) fn stop_activity(&mut self, key: Key) {
        let Some(download) = self.downloads.all.get_mut(&key) else { return };
        let (probe, lookout) = (download.probe.take(), download.lookout.take());
        if let Activity::AskingOrigin(flow) =
            std::mem::replace(&mut download.activity, Activity::Searching)
        {
            self.close(flow);
        }
        probe.into_iter().for_each(|(flow, ..)| self.close(flow));
        self.end_search(key.0, lookout);
    }

    pub(super) fn handle_packet(&mut self) -> Option<()> {
        let network = self.network.as_mut()?;
        let event = network.uplinks.advance();
        self.tally.line_bytes += std::mem::take(&mut network.uplinks.carried);
        let (flow, news) = event?;
        let (node, purpose) = *network.flows.get(&flow)?;
        match news {
            News::Connected(took) => {
                self.line_knowledge[node].connected(self.now, &network.origin, Some(took))
            }
            News::Received(bytes) => {
                self.line_knowledge[node].received(self.now, &network.origin, bytes)
            }
        }
        self.do_line_tasks(node);
        match (purpose, news) {
            (Purpose::Check { .. }, _) => self.close(flow),
            (_, News::Connected(_)) => {}
            (Purpose::Download(key), News::Received(bytes)) => {
                let download = self.downloads.all.get_mut(&key)?;
                download.own_position += bytes;
                let (position, is_whole) =
                    (download.own_position, download.own_position == download.length);
                self.feed_client(key, position);
                self.tell(key, FetchEvent::OriginSent);
                is_whole.then(|| self.finish_from_origin(key));
            }
            (Purpose::Probe(key), News::Received(bytes)) => {
                let probe = &mut self.downloads.all.get_mut(&key)?.probe;
                probe.as_mut()?.1 += bytes;
                let (_, brought, _) = probe.take_if(|(_, brought, wanted)| brought >= wanted)?;
                self.close(flow);
                self.tell(key, FetchEvent::Probed(brought));
            }
        }
        Some(())
    }

    fn feed_client(&mut self, key: Key, position: u64) {
        if let Some(download) =
            self.downloads.all.get_mut(&key).filter(|it| it.position < Some(position))
        {
            let silence = self.now - std::mem::replace(&mut download.fed, self.now);
            self.tally.longest_silence = self.tally.longest_silence.max(silence);
            download.position = Some(position);
        }
    }

    /// `None` unless the member at the end of `path` is getting the object by itself.
    pub(super) fn follow(
        &mut self,
        key: Key,
        source: &Source,
        path: Vec<usize>,
    ) -> Option<Following> {
        let download = self.downloads.all.get(&key)?;
        let object = download.ask.object;
        let (fetcher, theirs) =
            self.downloads.of(*path.last()?).find(|(_, it)| it.ask.object == object)?;
        if self.network.is_none()
            || matches!(theirs.activity, Activity::Following(_) | Activity::Waiting)
        {
            return None;
        }
        let (cursor, told) = (start_of_chunk(download.position.unwrap_or(0)), theirs.own_position);
        self.tell(key, FetchEvent::Following);
        self.tell(key, FetchEvent::Asked { node: source.node, handshake: Duration::ZERO });
        self.keep_reviewing();
        Some(Following { source: source.clone(), path, fetcher, cursor, told })
    }

    fn followers(&self, fetcher: Key) -> impl Iterator<Item = (Key, &Following)> {
        let all = self.network.iter().flat_map(|_| &self.downloads.all);
        all.filter_map(move |(key, download)| match &download.activity {
            Activity::Following(following) if following.fetcher == fetcher => {
                Some((*key, following))
            }
            _ => None,
        })
    }

    pub(super) fn is_followed(&self, key: Key) -> bool {
        self.followers(key).next().is_some()
    }

    pub(super) fn finish_followers(&mut self, fetcher: Key, edition: Edition) {
        let within_reach =
            self.followers(fetcher).filter(|(key, it)| self.path(key.0, &it.source).is_some());
        for (key, path) in Vec::from_iter(within_reach.map(|(key, it)| (key, it.path.clone()))) {
            self.receive(self.downloads.all[&key].ask, &path, edition);
            self.finish(key, true);
        }
    }

    /// Runs every [`REVIEW_EVERY`], while anything is under way.
    pub(super) fn review_all(&mut self) -> Option<()> {
        let network = self.network.as_mut()?;
        network.next_review = None;
        let is_over =
            |purpose: &Purpose| matches!(purpose, Purpose::Check { until } if *until <= self.now);
        for (flow, _) in network.flows.extract_if(|_, (_, purpose)| is_over(purpose)) {
            network.uplinks.close(flow);
        }
        for node in 0..self.size() {
            self.line_knowledge[node].handle_timeout(self.now);
            self.do_line_tasks(node);
        }
        for key in Vec::from_iter(self.downloads.all.keys().copied()) {
            self.review(key);
        }
        let is_watching = self.line_knowledge.iter().any(|line| line.poll_timeout().is_some());
        (is_watching || !self.downloads.all.is_empty()).then(|| self.keep_reviewing())
    }

    fn review(&mut self, key: Key) -> Option<()> {
        let source = match &self.downloads.all.get(&key)?.activity {
            Activity::Following(following) => Some(following.source.clone()),
            Activity::AskingOrigin(_) => None,
            _ => return None,
        };
        let node = source.as_ref().map(|source| source.node);
        let order = match self.listen_to_fetcher(key) {
            Some(fault) => Order::Leave(fault),
            None => self.with_fetch(key, |fetch, now, line, needs| {
                fetch.review(now, line, needs, node)
            })??,
        };
        let (ask, length) = self.downloads.all.get(&key).map(|it| (it.ask, it.length))?;
        match order {
            Order::EndStep => self.take_steps(key)?,
            Order::Leave(fault) => {
                if fault == SourceFault::Silent {
                    self.nodes[key.0]
                        .handle(self.now, Event::TransferFailed(source.as_ref()?.clone()));
                }
                self.tell(key, FetchEvent::SourceFailed(node?, fault));
                self.take_steps(key)?;
            }
            Order::Probe(bytes) => {
                let flow = self.open(key.0, bytes.min(length), Purpose::Probe(key))?;
                self.downloads.all.get_mut(&key)?.probe = Some((flow, 0, bytes.min(length)));
            }
            Order::LookAround { avoid } => {
                let want = Want { will_fetch: false, thorough: true, ..ask.want(false, avoid) };
                let search = self.begin_search(key, Node::search, want);
                let former = self.downloads.all.get_mut(&key)?.lookout.replace(search);
                self.end_search(key.0, former);
            }
            Order::Hold => {}
        }
        Some(())
    }

    /// Takes what the fetcher has sent since the last review. Returns a fault if it refuses.
    fn listen_to_fetcher(&mut self, key: Key) -> Option<SourceFault> {
        let download = self.downloads.all.get(&key)?;
        let Activity::Following(following) = &download.activity else { return None };
        self.path(key.0, &following.source)?;
        let (node, had_head) = (following.source.node, download.position.is_some());
        let theirs = self.downloads.all.get(&following.fetcher);
        let Some(theirs) = theirs.filter(|it| !matches!(it.activity, Activity::Following(_)))
        else {
            return Some(SourceFault::Missing);
        };
        let (reached, has_head) = (theirs.own_position, theirs.position.is_some());
        let Activity::Following(following) = &mut self.downloads.all.get_mut(&key)?.activity else {
            return None;
        };
        let progress = reached.saturating_sub(std::mem::replace(&mut following.told, reached));
        let sign = match reached.checked_sub(following.cursor) {
            Some(bytes @ 1..) => Sign::Part(bytes),
            _ => Sign::Fetching(progress),
        };
        following.cursor = following.cursor.max(reached);
        if has_head {
            self.feed_client(key, reached);
        }
        if has_head && !had_head {
            self.tell(key, FetchEvent::Asked { node, handshake: Duration::ZERO });
        }
        self.tell(key, FetchEvent::Heard(node, sign));
        None
    }
}
