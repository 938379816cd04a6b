use std::time::{Duration, SystemTime};

use http::{HeaderMap, HeaderName, StatusCode};

use super::caching::*;
use super::*;
use crate::ObjectKey;

const NOON: &str = "date: Mon, 01 Jan 2024 12:00:00 GMT";

/// Header lines separated by `|`.
fn headers(lines: &str) -> HeaderMap {
    let fields = lines.split('|').filter_map(|line| line.split_once(": "));
    fields
        .map(|(name, value)| (HeaderName::try_from(name).unwrap(), value.parse().unwrap()))
        .collect()
}

fn freshness(lines: &str) -> Freshness {
    Freshness::of(StatusCode::OK, &headers(&format!("{NOON}|{lines}")))
}

#[test]
fn lifetime_comes_from_the_most_specific_source() {
    for (lines, seconds) in [
        ("cache-control: max-age=5, S-MaxAge=7", 7),
        ("cache-control: max-age=5|expires: Mon, 01 Jan 2024 13:00:00 GMT", 5),
        ("cache-control: x=\"a, max-age=9\", max-age=5", 5),
        ("cache-control: max-age=-5", 0),
        ("cache-control: max-age=5, no-cache", 0),
        ("expires: Mon, 01 Jan 2024 13:00:00 GMT", 3600),
        ("expires: 0|last-modified: Mon, 01 Jan 2024 11:00:00 GMT", 0),
        ("last-modified: Mon, 01 Jan 2024 11:00:00 GMT", 360),
        ("last-modified: Sat, 01 Jan 2000 11:00:00 GMT", 86_400),
    ] {
        assert_eq!(freshness(lines).lifetime.as_secs(), seconds, "{lines}");
    }
}

#[test]
fn a_request_can_tighten_freshness_and_loosen_it_where_the_origin_allows() {
    use Usability::*;
    for (reply, request, age, expected) in [
        ("max-age=60", "", 59, Usable),
        ("max-age=60", "", 60, Stale),
        ("max-age=60", "no-cache", 1, Refused),
        ("max-age=60", "max-age=10", 11, Refused),
        ("max-age=60", "min-fresh=30", 40, Refused),
        ("max-age=60", "max-stale=10", 65, Usable),
        ("max-age=60, must-revalidate", "max-stale", 65, Stale),
        ("max-age=60, stale-while-revalidate=10", "", 65, WhileRevalidating),
        ("max-age=60, stale-while-revalidate=10", "", 75, Stale),
    ] {
        let directives = Directives::of_request(&headers(&format!("cache-control: {request}")));
        let found = freshness(&format!("cache-control: {reply}"))
            .usability(Duration::from_secs(age), &directives);
        assert_eq!(found, expected, "{reply} / {request} at {age}");
    }
}

#[test]
fn age_counts_upstream_caches_and_only_a_believable_clock() {
    let reply = headers(&format!("{NOON}|age: 30"));
    let later = httpdate::parse_http_date("Mon, 01 Jan 2024 12:02:00 GMT").unwrap();
    let age = |now| initial_age(StatusCode::OK, &reply, Duration::from_secs(1), now).as_secs();
    assert_eq!([age(Some(later)), age(Some(SystemTime::UNIX_EPOCH)), age(None)], [120, 31, 31]);
}

#[test]
fn personal_replies_are_not_stored() {
    for (request, reply, stored) in [
        ("", "cache-control: max-age=9", true),
        ("", "etag: \"1\"", true),
        ("", "", false),
        ("", "cache-control: max-age=9, private", false),
        ("", "cache-control: max-age=9, no-store", false),
        ("", "cache-control: max-age=9|vary: accept, *", false),
        ("", "etag: \"1\"|set-cookie: a=b", false),
        ("cookie: a=b", "etag: \"1\"", false),
        ("cache-control: no-store", "cache-control: max-age=9", false),
        ("authorization: x", "cache-control: max-age=9", false),
        ("authorization: x", "cache-control: max-age=9, public", true),
    ] {
        assert_eq!(
            may_store(&headers(request), StatusCode::OK, &headers(reply)),
            stored,
            "{request} / {reply}"
        );
    }
}

#[test]
fn cookies_are_neither_stored_nor_taken_from_a_peer() {
    let stored = fields::to_stored(&headers("set-cookie: a=b|x-kept: 1"));
    assert_eq!(stored, [("x-kept", "1")].into_iter().collect());
    let smuggled = [("Set-Cookie", "a=b"), ("x", "1\r\ny: 2"), ("transfer-encoding", "chunked")];
    assert!(fields::from_stored(&smuggled.into_iter().collect()).is_empty());
}

#[test]
fn variants_differ_only_by_what_vary_names() {
    let url = ObjectKey::of("http://example.test/");
    let key = |request| vary::key(url, &headers("vary: Accept-Encoding, foo"), &headers(request));
    assert_eq!(
        key("accept-encoding: gzip, BR|bar: 1"),
        key("accept-encoding: br|accept-encoding: gzip")
    );
    assert_ne!(key("foo: a"), key("foo: A"));
    assert_ne!(key("foo: "), key(""));
    assert_eq!(key("foo: a").resource(), url);
    assert_eq!(vary::key(url, &headers(""), &headers("foo: a")), url);
}

#[test]
fn ranges_are_clipped_and_merged() {
    for (range, expected) in [
        ("bytes=0-9", vec![(0, 10)]),
        ("bytes=90-,-5", vec![(90, 100)]),
        ("bytes=50-999, 0-0", vec![(50, 100), (0, 1)]),
        ("bytes=100-", vec![]),
    ] {
        let specs = range::requested(&headers(&format!("range: {range}")));
        assert!(!specs.is_empty());
        let found: Vec<_> = range::resolve(&specs, 100).iter().map(|r| (r.start, r.end)).collect();
        assert_eq!(found, expected, "{range}");
    }
    for unreadable in ["bytes=5-1", "lines=1-2", "bytes=a-", "bytes=1-2,x"] {
        assert_eq!(range::requested(&headers(&format!("range: {unreadable}"))), []);
    }
}

#[test]
fn only_strong_validators_join_ranges() {
    let strong =
        |lines: &str| conditional::strong_validator(&headers(&format!("{NOON}|{lines}"))).is_some();
    assert!(strong("etag: \"1\"") && strong("last-modified: Mon, 01 Jan 2024 11:59:59 GMT"));
    assert!(!strong("etag: W/\"1\"") && !strong("last-modified: Mon, 01 Jan 2024 12:00:00 GMT"));
    let weak = headers("etag: W/\"1\"");
    assert!(conditional::is_unmodified(&headers("if-none-match: \"0\", \"1\""), &weak));
    assert!(!conditional::range_applies(&headers("if-range: W/\"1\""), &weak));
}

#[test]
fn scattered_small_ranges_are_sparse_until_a_client_reads_on_or_asks_again() {
    use super::range::{Run, Spec};
    let span = |start: u64, length: u64| Spec::Span { start, end: start + length };
    let sparse_among = |requests: &mut dyn Iterator<Item = Spec>| {
        let mut run = Run::default();
        requests.filter(|&spec| run.is_sparse(&[spec])).count()
    };
    assert_eq!(sparse_among(&mut (1..130).map(|it| span(it << 17, 2000))), 129);
    assert_eq!(sparse_among(&mut (1..130).map(|it| span(it << 16, 1 << 16))), 1);
    assert_eq!(sparse_among(&mut std::iter::repeat_n(Spec::Suffix(16 << 10), 50)), 7);
    assert_eq!(
        sparse_among(&mut [span(0, 9), span(5, 1 << 20), Spec::Suffix(1 << 20)].into_iter()),
        0
    );
    assert!(Run::default().is_sparse(&[span(0, 9), span(1 << 20, 9)]));
}
