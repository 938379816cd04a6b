//! One node's decisions, against members and lines that follow a script. The simulator has the
//! tests of whole meshes.

use super::*;
use crate::PathCost;

const SECOND: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(30);
const MEMBER: NodeId = NodeId([2; 32]);
const MIB: u64 = 1 << 20;

fn host(name: &str) -> Host {
    Host { name: name.into(), port: 80 }
}

struct Rig {
    now: Time,
    fetch: Fetch,
    line: Line,
    needs: Needs,
    /// Of this node's own line; `None` while that is dead.
    round_trip: Option<Duration>,
    bytes_per_second: u64,
    told: Vec<LineNews>,
    probes: Vec<u64>,
}

impl Rig {
    fn new(bytes_per_second: u64) -> Self {
        let now = Time::START + 1000 * SECOND;
        Self {
            now,
            fetch: Fetch::new(now, Some(host("origin")), TIMEOUT, []),
            line: Line::new(NodeId([1; 32])),
            needs: Needs {
                may_search: true,
                may_use_origin: true,
                audience: Audience::Clients,
                stand_in: StandIn::None,
                body: None,
            },
            round_trip: Some(Duration::from_millis(100)),
            bytes_per_second,
            told: Vec::new(),
            probes: Vec::new(),
        }
    }

    fn with_body(mut self, length: u64) -> Self {
        self.needs.body = Some(BodyRange { position: 0, end: Some(length), is_seekable: true });
        self
    }

    fn tell(&mut self, event: FetchEvent) {
        self.fetch.handle(self.now, &mut self.line, &self.needs, event);
    }

    fn pass(&mut self, time: Duration) {
        self.now = self.now + time;
        self.line.handle_timeout(self.now);
        while let Some(task) = self.line.poll_task() {
            match task {
                LineTask::Check { host, .. }
                    if self.round_trip.is_some() && &*host.name != "dead" =>
                {
                    self.line.connected(self.now, &host, self.round_trip)
                }
                LineTask::Tell(news) => self.told.push(news),
                _ => {}
            }
        }
    }

    /// The next step that is no pause and no search. Searches find nobody.
    fn step(&mut self) -> Step {
        loop {
            match self.fetch.next_step(self.now, &mut self.line, &self.needs) {
                Step::Search { .. } | Step::Claim => self.tell(FetchEvent::Found(Vec::new())),
                Step::Pause(time) => self.pass(time),
                step => return step,
            }
        }
    }

    fn restart(&mut self, name: &str) {
        self.fetch = Fetch::new(self.now, Some(host(name)), TIMEOUT, []);
    }

    fn answer_probe(&mut self, bytes: u64) {
        self.probes.push(bytes);
        let packet_time = SECOND * 1460 / self.bytes_per_second as u32;
        for packet in 0..bytes.div_ceil(1460) {
            let arrival = self.now + packet_time * packet as u32;
            self.line.received(arrival, &host("origin"), 1460.min(bytes - 1460 * packet));
        }
        self.tell(FetchEvent::Probed(bytes));
    }

    /// Follows a member that gives `sign` at each review. Returns when and why it is left.
    fn follow(
        &mut self,
        limit: Duration,
        mut sign: impl FnMut(&mut Self) -> Sign,
    ) -> Option<(Duration, Order)> {
        let (began, cost) = (self.now, PathCost::NONE);
        let source = Source {
            node: MEMBER,
            route: vec![MEMBER.tag()],
            cost,
            claimant: true,
            partial: false,
            version: None,
        };
        self.tell(FetchEvent::Found(vec![source.clone()]));
        assert_eq!(self.step(), Step::Read(vec![source]));
        self.tell(FetchEvent::Asked { node: MEMBER, handshake: Duration::ZERO });
        while self.now - began < limit {
            self.pass(REVIEW_EVERY);
            let sign = sign(self);
            if let (Sign::Part(bytes) | Sign::Bytes(bytes), Some(body)) =
                (sign, &mut self.needs.body)
            {
                body.position += bytes;
            }
            self.tell(FetchEvent::Heard(MEMBER, sign));
            match self.fetch.review(self.now, &mut self.line, &self.needs, Some(MEMBER)) {
                Some(Order::Probe(bytes)) => self.answer_probe(bytes),
                Some(Order::LookAround { .. }) | None => {}
                Some(order) => return Some((self.now - began, order)),
            }
        }
        None
    }

    /// Waits for an origin that sends nothing. Returns when the step is ended.
    fn wait_in_silence(&mut self, limit: Duration) -> Option<Duration> {
        let began = self.now;
        while self.now - began < limit {
            self.pass(REVIEW_EVERY);
            if self.fetch.review(self.now, &mut self.line, &self.needs, None)
                == Some(Order::EndStep)
            {
                return Some(self.now - began);
            }
        }
        None
    }
}

const ASK_ORIGIN: Step = Step::AskOrigin { at_most: None };

#[test]
fn a_slow_fetcher_on_our_own_line_is_probed_once_and_never_left() {
    for rate in [4000, 32_000, 500_000] {
        let mut rig = Rig::new(rate).with_body(1000 * MIB);
        assert_eq!(rig.follow(300 * SECOND, |_| Sign::Part(rate / 5)), None);
        assert!(matches!(rig.probes[..], [..=12_288]), "{:?}", rig.probes);
        assert_eq!(rig.line.sharing(rig.now, &MEMBER), Some(Sharing::Shared));
    }
}

#[test]
fn a_slower_line_or_one_known_to_be_apart_is_not_taken_for_the_fetchers() {
    for (own, known) in [(32_000, None), (500_000, Some(Sharing::Separate))] {
        let mut rig = Rig::new(own).with_body(1000 * MIB);
        if known.is_some() {
            let (fetcher, outcome) =
                (NodeId([1; 32]), crate::wire::ProbeOutcome::Faster { rate: 1 << 20 });
            rig.line.hear(rig.now, MEMBER, LineNews::Probed { fetcher, outcome, bytes: 0 });
        }
        assert_eq!(rig.follow(60 * SECOND, |_| Sign::Part(100_000)), None);
        assert_eq!((rig.probes.len(), rig.line.sharing(rig.now, &MEMBER)), (1, known));
    }
}

#[test]
fn a_silent_holder_is_waited_for_only_where_the_origin_is_far() {
    for (millis, wait) in [(1, Duration::ZERO..SECOND), (600, 4 * SECOND..5 * SECOND)] {
        let mut rig = Rig::new(500_000).with_body(10 * MIB);
        rig.round_trip = Some(Duration::from_millis(millis));
        rig.follow(SECOND, |_| Sign::Bytes(100_000));
        while rig.fetch.review(rig.now, &mut rig.line, &rig.needs, Some(MEMBER)).is_none() {
            rig.pass(REVIEW_EVERY);
        }
        let left = rig.now;
        rig.tell(FetchEvent::SourceFailed(MEMBER, SourceFault::Silent));
        assert!(rig.step() == ASK_ORIGIN && wait.contains(&(rig.now - left)), "{millis}");
    }
}

#[test]
fn a_train_that_a_busy_machine_reads_all_at_once_costs_no_long_sample() {
    let mut rig = Rig::new(100_000_000).with_body(768 << 10);
    let script = |rig: &mut Rig| {
        rig.bytes_per_second = if rig.probes.is_empty() { 100_000_000 } else { 32_000 };
        Sign::Part(6400)
    };
    assert_eq!(rig.follow(20 * SECOND, script), None);
    assert_eq!(rig.probes, [5120, 12_288]);
}

#[test]
fn samples_keep_within_the_allowance_however_fast_the_fetcher_and_far_the_origin() {
    let mut sampled = 0;
    for (length, millis) in
        [16, 40].into_iter().flat_map(|mib| [300, 600].map(|it| (mib * MIB, it)))
    {
        for fetchers_rate in [200_000, 400_000, 800_000] {
            let mut rig = Rig::new(100 * MIB).with_body(length);
            rig.round_trip = Some(Duration::from_millis(millis));
            rig.follow(20 * SECOND, |_| Sign::Part(fetchers_rate / 5));
            sampled += usize::from(rig.probes.len() > 1);
            let spent: u64 = rig.probes.iter().sum();
            assert!(spent <= length * 3 / 100 + 160 * 1024, "{:?} of {length}", rig.probes);
        }
    }
    assert!(sampled >= 6, "{sampled}");
}

#[test]
fn a_server_that_paces_the_second_train_does_not_hide_a_fast_line() {
    let mut rig = Rig::new(0).with_body(768 << 10);
    let script = |rig: &mut Rig| {
        rig.bytes_per_second = if rig.probes.len() == 1 { 70_000 } else { 2_500_000 };
        Sign::Part(6400)
    };
    assert_eq!(rig.follow(20 * SECOND, script).unwrap().1, Order::Leave(SourceFault::Slower));
    assert_eq!(rig.probes, [5120, 12_288, 65_536]);
}

#[test]
fn a_fetcher_on_a_much_slower_line_is_left_and_the_next_time_with_no_probe() {
    let mut rig = Rig::new(2_500_000).with_body(10 * MIB);
    for _ in 0..2 {
        rig.restart("origin");
        let (after, order) = rig.follow(60 * SECOND, |_| Sign::Part(6400)).unwrap();
        assert!(order == Order::Leave(SourceFault::Slower) && after <= 3 * SECOND, "{after:?}");
        assert_eq!(rig.probes.len(), 2);
    }
}

#[test]
fn a_download_of_our_own_that_proves_no_better_goes_back_to_the_fetcher() {
    let mut rig = Rig::new(2_500_000).with_body(10 * MIB);
    rig.follow(60 * SECOND, |_| Sign::Part(6400)).unwrap();
    rig.tell(FetchEvent::SourceFailed(MEMBER, SourceFault::Slower));
    assert!(rig.step() == ASK_ORIGIN && rig.fetch.avoided() == [MEMBER]);
    let ends = (0..75).any(|_| {
        rig.pass(REVIEW_EVERY);
        rig.line.received(rig.now, &host("origin"), 3000);
        rig.tell(FetchEvent::OriginSent);
        rig.fetch.review(rig.now, &mut rig.line, &rig.needs, None) == Some(Order::EndStep)
    });
    assert!(ends && rig.fetch.avoided().is_empty());
}

#[test]
fn a_member_that_stalls_on_purpose_costs_bounded_time_whatever_it_says() {
    type Script = fn(&mut Rig) -> Sign;
    let scripts: [(Script, u32); 8] = [
        (|_| Sign::Fetching(0), 7),
        (|_| Sign::Fetching(u64::MAX), 7),
        (|_| Sign::Fetching(1), 4),
        (|_| Sign::Part(1), 4),
        (
            |rig| {
                if (rig.now - Time::START).as_millis().is_multiple_of(4000) {
                    Sign::Part(1)
                } else {
                    Sign::Fetching(0)
                }
            },
            20,
        ),
        (|_| Sign::Queued, 31),
        (
            |rig| {
                rig.line.hear(
                    rig.now,
                    MEMBER,
                    LineNews::Probing { fetcher: MEMBER, has_begun: true },
                );
                rig.line.hear(rig.now, MEMBER, LineNews::Down);
                Sign::Fetching(0)
            },
            40,
        ),
        (
            |rig| {
                rig.line.hear(
                    rig.now,
                    MEMBER,
                    LineNews::Probing { fetcher: MEMBER, has_begun: true },
                );
                rig.line.hear(rig.now, MEMBER, LineNews::Carries(u64::MAX));
                Sign::Part(1)
            },
            360,
        ),
    ];
    for (number, (script, seconds)) in scripts.into_iter().enumerate() {
        let left = Rig::new(500_000).with_body(10 * MIB).follow(seconds * SECOND, script);
        assert!(matches!(left, Some((_, Order::Leave(_)))), "script {number}");
    }
    // Before the head, claims of progress count for nothing.
    assert!(Rig::new(500_000).follow(7 * SECOND, |_| Sign::Fetching(1000)).is_some());
}

#[test]
fn a_fetcher_is_waited_for_through_an_outage_that_is_ours_too() {
    let mut rig = Rig::new(250_000).with_body(10 * MIB);
    let began = rig.now;
    let script = |rig: &mut Rig| {
        let since = (rig.now - began).as_secs();
        rig.round_trip = (!(5..300).contains(&since)).then_some(Duration::from_millis(100));
        if (5..303).contains(&since) { Sign::Fetching(0) } else { Sign::Part(50_000) }
    };
    assert_eq!(rig.follow(320 * SECOND, script), None);
    assert!(rig.told.contains(&LineNews::Down) && rig.told.contains(&LineNews::Up));
}

#[test]
fn a_slow_radio_is_preferred_to_any_line_but_a_trickle_is_not() {
    let follow = |bytes| {
        Rig::new(10_000_000).with_body(100 * MIB).follow(60 * SECOND, |_| Sign::Bytes(bytes))
    };
    assert_eq!(follow(7500), None);
    assert!(matches!(follow(20), Some((_, Order::Leave(SourceFault::Trickle)))));
}

#[test]
fn only_the_first_request_waits_for_a_dead_line_and_it_is_soon_found_to_be_back() {
    let mut rig = Rig::new(250_000);
    (rig.round_trip, rig.needs.stand_in) = (None, StandIn::Allowed);
    assert_eq!(rig.step(), ASK_ORIGIN);
    assert!(rig.wait_in_silence(7 * SECOND).is_some());
    let noticed = rig.now;
    for _ in 0..75 {
        assert_eq!(rig.step(), Step::GiveUp(Defeat::Silence));
        rig.restart("origin");
    }
    assert_eq!(rig.now, noticed);

    (0..3000).for_each(|_| rig.pass(REVIEW_EVERY));
    rig.round_trip = Some(SECOND);
    (0..15).for_each(|_| rig.pass(REVIEW_EVERY));
    assert!(rig.step() == ASK_ORIGIN && rig.told.last() == Some(&LineNews::Up));
}

#[test]
fn a_false_report_of_an_outage_is_checked_and_its_member_no_longer_believed() {
    let mut rig = Rig::new(250_000);
    rig.needs.stand_in = StandIn::Allowed;
    rig.step();
    for _ in 0..2 {
        rig.line.hear(rig.now, MEMBER, LineNews::Down);
        rig.pass(REVIEW_EVERY);
        rig.restart("origin");
        assert!(!rig.line.is_down(rig.now) && rig.step() == ASK_ORIGIN);
    }
    assert_eq!(rig.line.sharing(rig.now, &MEMBER), Some(Sharing::Separate));
}

#[test]
fn one_dead_host_is_no_outage() {
    let mut rig = Rig::new(250_000);
    rig.step();
    rig.restart("dead");
    rig.step();
    let waited = rig.wait_in_silence(10 * TIMEOUT).unwrap();
    assert!(waited < TIMEOUT + 5 * SECOND && !rig.line.is_down(rig.now), "{waited:?}");
    assert!(!rig.told.contains(&LineNews::Down), "{:?}", rig.told);
}

#[test]
fn an_outage_is_bridged_for_as_long_as_the_kernel_would_and_only_while_someone_waits() {
    for (has_begun, audience, seconds) in [
        (false, Audience::Clients, 120),
        (true, Audience::Clients, 900),
        (true, Audience::Nobody, 0),
    ] {
        let mut rig = if has_begun { Rig::new(250_000).with_body(MIB) } else { Rig::new(250_000) };
        rig.step();
        has_begun.then(|| rig.tell(FetchEvent::OriginSent));
        (rig.round_trip, rig.needs.audience) = (None, audience);
        let waited = rig.wait_in_silence(1000 * SECOND).unwrap().as_secs();
        assert!((seconds..seconds + 8).contains(&waited), "{waited}");
        assert_eq!(rig.step(), Step::GiveUp(Defeat::Silence));
    }
}

#[test]
fn a_silent_connection_is_replaced_if_it_can_be_resumed_and_else_kept() {
    for (is_seekable, seconds) in [(true, 7), (false, 30)] {
        let mut rig = Rig::new(250_000);
        rig.needs.body = Some(BodyRange { position: 1, end: Some(MIB), is_seekable });
        rig.step();
        rig.tell(FetchEvent::OriginSent);
        assert_eq!(rig.wait_in_silence(2 * TIMEOUT).unwrap().as_secs(), seconds);
    }
}

#[test]
fn a_late_head_is_asked_for_again_only_in_a_full_queue() {
    for (round_trip, seconds) in [(SECOND, 15), (SECOND / 10, 30)] {
        let mut rig = Rig::new(250_000);
        rig.round_trip = Some(round_trip);
        rig.step();
        let began = rig.now;
        while rig.wait_in_silence(REVIEW_EVERY).is_none() {
            rig.line.received(rig.now, &host("origin"), 50_000);
        }
        assert_eq!(((rig.now - began).as_secs(), rig.step()), (seconds, ASK_ORIGIN));
    }
}

#[test]
fn background_work_stops_for_people_here_or_at_a_member_and_goes_on_in_slices() {
    let people: [fn(&mut Rig); 2] = [
        |rig| rig.line.used_by_people(rig.now),
        |rig| rig.line.hear(rig.now, MEMBER, LineNews::Busy),
    ];
    for come in people {
        let mut rig = Rig::new(250_000).with_body(100 * MIB);
        rig.needs.audience = Audience::Background;
        assert_eq!(rig.step(), ASK_ORIGIN);
        rig.tell(FetchEvent::OriginSent);
        assert_eq!(rig.wait_in_silence(SECOND), None);
        come(&mut rig);
        let came = rig.now;
        assert_eq!(rig.wait_in_silence(SECOND), Some(REVIEW_EVERY));
        assert!(matches!(rig.step(), Step::AskOrigin { at_most: Some(_) }));
        assert!(rig.now - came >= 3 * SECOND && rig.told.contains(&LineNews::Background));
    }
}
