//! The simulator's driver of [`Fetch`]: each miss takes the steps that it would in the daemon.
//!
//! The radio takes no time. Nor does the origin, unless the world has [lines](super::lines).

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use coopcache_proto::fetch::{
    Audience, BodyRange, Defeat, Fetch, FetchEvent, Line, Needs, SourceFault, StandIn, Step,
    WaitSchedule,
};
use coopcache_proto::object::OPEN_END;
use coopcache_proto::{Event, Finding, Node, SearchId, Source, Time, Want};

use super::lines::{Following, ORIGIN_TIMEOUT};
use super::parts::Pieces;
use super::tcp::FlowId;
use super::{Alarm, Ask, World};

/// The node, and a number that grows with each download.
pub(super) type Key = (usize, u64);

pub(super) struct Download {
    pub ask: Ask,
    pub fetch: Fetch,
    pub activity: Activity,
    /// The last search, which may be this node's claim.
    pub search: Option<SearchId>,
    pub lookout: Option<SearchId>,
    /// The probe's connection, the bytes that it has brought, and the bytes that it asked for.
    pub probe: Option<(FlowId, u64, u64)>,
    wait: Option<WaitSchedule>,
    has_searched: bool,
    step_began: Time,
    /// Further clients on the same node that wait for this download.
    joined: u64,
    began: Time,
    /// When the client last got a byte.
    pub fed: Time,
    /// What has to cross the line: next to nothing, if the origin only confirms a copy.
    pub length: u64,
    /// How many bytes the client has; `None` before the head.
    pub position: Option<u64>,
    /// The offset of this node's own connection. It is behind `position` after a change of source.
    pub own_position: u64,
    pub pieces: Pieces,
}

pub(super) enum Activity {
    Searching,
    Following(Following),
    AskingOrigin(FlowId),
    Pausing(Time),
    /// The download waits for a neighbour, or for its deadline.
    Waiting,
}

#[derive(Default)]
pub(super) struct Downloads {
    pub all: BTreeMap<Key, Download>,
    begun: u64,
    pub searches: HashMap<SearchId, Key>,
    /// The findings and new neighbours to handle once the present event is done.
    pub found: Vec<(SearchId, Finding)>,
    pub met: Vec<usize>,
}

impl Downloads {
    pub(super) fn of(&self, node: usize) -> impl Iterator<Item = (Key, &Download)> {
        self.all.range((node, 0)..(node + 1, 0)).map(|(key, download)| (*key, download))
    }
}

impl World {
    pub(super) fn begin_download(&mut self, ask: Ask) {
        let is_same = |(_, other): &(Key, &Download)| other.ask == ask && other.wait.is_none();
        let under_way = self.downloads.of(ask.node).find(is_same).map(|(key, _)| key);
        if let Some(key) = under_way {
            self.downloads.all.entry(key).and_modify(|download| download.joined += 1);
            return;
        }
        self.downloads.begun += 1;
        let key = (ask.node, self.downloads.begun);
        let deadline = self.tolerable_delay.map(|delay| self.now + delay);
        self.alarms.extend(deadline.map(|due| Reverse((due, Alarm::Resume(key)))));
        let is_unchanged = self.held(ask.node, ask.object).map(|held| held.version)
            == Some(self.origin.version(ask.object, self.now));
        let download = Download {
            ask,
            fetch: self.new_fetch(),
            activity: Activity::Searching,
            search: None,
            lookout: None,
            probe: None,
            wait: self.tolerable_delay.map(|delay| WaitSchedule::new(self.now, delay)),
            has_searched: false,
            step_began: self.now,
            joined: 0,
            began: self.now,
            fed: deadline.unwrap_or(self.now),
            length: if is_unchanged { 1 } else { ask.size.max(1) },
            position: None,
            own_position: 0,
            pieces: Pieces::default(),
        };
        self.downloads.all.insert(key, download);
        self.advance(key, 0);
        self.take_steps(key);
    }

    fn new_fetch(&self) -> Fetch {
        Fetch::new(self.now, self.origin_host(), ORIGIN_TIMEOUT, [])
    }

    pub(super) fn needs(&self, key: Key) -> Option<Needs> {
        let Download { ask, wait, position, length, .. } = self.downloads.all.get(&key)?;
        let has_copy = position.is_none() && self.held(ask.node, ask.object).is_some();
        let body =
            position.map(|position| BodyRange { position, end: Some(*length), is_seekable: true });
        Some(Needs {
            may_search: true,
            may_use_origin: wait.is_none_or(|wait| wait.time_left(self.now).is_zero()),
            audience: if self.is_followed(key) { Audience::Members } else { Audience::Clients },
            stand_in: if has_copy { StandIn::Allowed } else { StandIn::None },
            body,
        })
    }

    /// Calls a download's core, if the download is still there.
    pub(super) fn with_fetch<T>(
        &mut self,
        key: Key,
        call: impl FnOnce(&mut Fetch, Time, &mut Line, &Needs) -> T,
    ) -> Option<T> {
        let needs = self.needs(key)?;
        let fetch = &mut self.downloads.all.get_mut(&key)?.fetch;
        let result = call(fetch, self.now, &mut self.line_knowledge[key.0], &needs);
        self.do_line_tasks(key.0);
        Some(result)
    }

    pub(super) fn tell(&mut self, key: Key, event: FetchEvent) {
        self.with_fetch(key, |fetch, now, line, needs| fetch.handle(now, line, needs, event));
    }

    /// Ends the present step, and goes on until one takes time or the download is over.
    pub(super) fn take_steps(&mut self, key: Key) -> Option<()> {
        loop {
            self.stop_activity(key);
            let step =
                self.with_fetch(key, |fetch, now, line, needs| fetch.next_step(now, line, needs))?;
            let download = self.downloads.all.get_mut(&key)?;
            let ask = download.ask;
            download.step_began = self.now;
            let activity = match step {
                Step::Search { avoid, will_fetch, thorough } => {
                    let requested = !std::mem::replace(&mut download.has_searched, true);
                    let chunks = download.pieces.next..OPEN_END;
                    self.end_claim(key);
                    let want = Want { chunks, will_fetch, thorough, ..ask.want(requested, avoid) };
                    let search = self.begin_search(key, Node::search, want);
                    self.downloads.all.get_mut(&key)?.search = Some(search);
                    Activity::Searching
                }
                Step::Claim => {
                    let search = self.begin_search(key, Node::claim, ask.want(false, Vec::new()));
                    self.downloads.all.get_mut(&key)?.search = Some(search);
                    Activity::Searching
                }
                Step::Read(sources) => {
                    self.end_claim(key);
                    match sources.iter().find_map(|source| self.read_from(key, source)) {
                        Some(activity) => activity,
                        None => continue,
                    }
                }
                Step::AskOrigin { .. } => match self.ask_origin(key) {
                    Some(flow) => Activity::AskingOrigin(flow),
                    None if self.is_piecewise(key, None) => {
                        self.download_piece(key);
                        continue;
                    }
                    None => return self.finish_from_origin(key),
                },
                Step::Pause(time) => {
                    self.alarms.push(Reverse((self.now + time, Alarm::Resume(key))));
                    Activity::Pausing(self.now + time)
                }
                Step::GiveUp(Defeat::NoMember) => {
                    self.end_claim(key);
                    Activity::Waiting
                }
                Step::GiveUp(_) => {
                    match self.needs(key)?.stand_in {
                        StandIn::None => self.tally.failed += 1,
                        _ => self.tally.nodes[ask.node].local += ask.size,
                    }
                    return self.finish(key, false);
                }
            };
            self.downloads.all.get_mut(&key)?.activity = activity;
            return Some(());
        }
    }

    pub(super) fn begin_search(
        &mut self,
        key: Key,
        begin: fn(&mut Node, Time, Want) -> SearchId,
        want: Want,
    ) -> SearchId {
        let search = begin(&mut self.nodes[key.0], self.now, want);
        self.downloads.searches.insert(search, key);
        self.drain(key.0);
        search
    }

    pub(super) fn end_search(&mut self, node: usize, search: Option<SearchId>) {
        if let Some(search) = search {
            self.downloads.searches.remove(&search);
            self.nodes[node].handle(self.now, Event::SearchEnded(search));
        }
    }

    fn end_claim(&mut self, key: Key) {
        let search = self.downloads.all.get_mut(&key).and_then(|it| it.search.take());
        self.end_search(key.0, search);
    }

    /// `None` if the source is of no use, or has ended the download.
    fn read_from(&mut self, key: Key, source: &Source) -> Option<Activity> {
        let ask = self.downloads.all.get(&key)?.ask;
        let Some(path) = self.path(ask.node, source) else {
            self.nodes[ask.node].handle(self.now, Event::TransferFailed(source.clone()));
            self.tell(key, FetchEvent::SourceFailed(source.node, SourceFault::Broken));
            return None;
        };
        self.nodes[ask.node]
            .handle(self.now, Event::Transferred(source.clone(), 0, Duration::ZERO));
        if self.is_piecewise(key, path.last().copied()) {
            if self.read_piece(key, source, &path).is_some() {
                return None;
            }
        } else if self.take_over(ask, &path) {
            self.finish(key, true);
            return None;
        }
        let following = self.follow(key, source, path);
        if following.is_none() {
            self.tell(key, FetchEvent::SourceFailed(source.node, SourceFault::Missing));
        }
        following.map(Activity::Following)
    }

    pub(super) fn finish_from_origin(&mut self, key: Key) -> Option<()> {
        if self.downloads.all.get(&key)?.pieces.next > 0 {
            self.download_piece(key);
            return self.take_steps(key);
        }
        let edition = self.download(self.downloads.all.get(&key)?.ask);
        self.finish_followers(key, edition);
        self.finish(key, false)
    }

    pub(super) fn finish(&mut self, key: Key, is_found: bool) -> Option<()> {
        let Download { ask, wait, joined, began, fed, .. } = self.drop_download(key)?;
        self.tally.nodes[ask.node].local += joined * ask.size;
        if wait.is_none() {
            self.tally.searches += 1;
            self.tally.found += u64::from(is_found);
            self.tally.miss_time += self.now - began;
        }
        self.tally.longest_silence = self.tally.longest_silence.max(self.now - fed);
        Some(())
    }

    pub(super) fn drop_download(&mut self, key: Key) -> Option<Download> {
        self.stop_activity(key);
        self.end_claim(key);
        self.downloads.all.remove(&key)
    }

    /// The daemon beacons often all the time that it waits. Doing so only when there is someone to
    /// hear it finds the same neighbours, and spares the simulator the rest.
    pub(crate) fn come_into_range(&mut self, node: usize) {
        if self.downloads.of(node).any(|(_, download)| download.wait.is_some()) {
            self.nodes[node].handle(self.now, Event::LookingAround(true));
            self.nodes[node].handle(self.now, Event::LookingAround(false));
            self.drain(node);
        }
    }

    /// Resumes a download after a pause, at a deadline, or when a neighbour has come.
    pub(super) fn resume(&mut self, key: Key) -> Option<()> {
        let fetch = self.new_fetch();
        let download = self.downloads.all.get_mut(&key)?;
        match download.activity {
            Activity::Waiting => download.fetch = fetch,
            Activity::Pausing(until) if until <= self.now => {}
            _ => return None,
        }
        self.take_steps(key)
    }

    pub(super) fn see_to_downloads(&mut self) {
        while let Some(node) = self.downloads.met.pop() {
            for key in Vec::from_iter(self.downloads.of(node).map(|(key, _)| key)) {
                self.resume(key);
            }
        }
        while !self.downloads.found.is_empty() {
            for (search, finding) in std::mem::take(&mut self.downloads.found) {
                self.take_finding(search, finding);
            }
        }
    }

    fn take_finding(&mut self, search: SearchId, finding: Finding) -> Option<()> {
        let key = *self.downloads.searches.get(&search)?;
        let download = self.downloads.all.get(&key)?;
        let (ask, is_waiting, began) = (download.ask, download.wait.is_some(), download.step_began);
        let is_outcome =
            download.search == Some(search) && matches!(download.activity, Activity::Searching);
        let sources = match finding {
            Finding::Sources(sources) => sources,
            Finding::Nobody { later, .. } => {
                // A line's connections are simulated to the object's end.
                let later = later.filter(|_| self.network.is_none());
                self.downloads.all.get_mut(&key)?.pieces.held_later = later.map(|it| it.chunk);
                Vec::new()
            }
            Finding::Late(source) => vec![source],
            Finding::LaterPart(_) => return None,
        };
        if !is_outcome {
            let prefers = |fetch: &mut Fetch, now, line: &mut _, needs: &Needs| {
                sources.iter().any(|source| fetch.prefers(now, line, needs, source))
            };
            return if self.with_fetch(key, prefers)? { self.take_steps(key) } else { None };
        }
        // An earlier request may have brought the object.
        if is_waiting && self.serve_locally(ask) {
            return self.finish(key, false);
        }
        if self.is_one_at_a_time() && !sources.is_empty() {
            self.end_claim(key);
            self.poll_for_changes(ask);
        }
        if !is_waiting {
            self.tally.search_time += self.now - began;
        }
        self.tell(key, FetchEvent::Found(sources));
        self.take_steps(key)
    }
}
