//! The fields of a request and of a reply, with a blank line between them.

use std::time::{Duration, SystemTime};

use coopcache_proto::ObjectKey;
use coopcache_proto::http::caching::{self, Directives, Freshness};
use coopcache_proto::http::{conditional, fields, range, vary};
use coopcache_proto::registry::{ResourceClass, huggingface, oci};
use http::{HeaderMap, HeaderName, StatusCode};

fn read(text: &str) -> HeaderMap {
    let field = |line: &str| {
        let (name, value) = line.split_once(':')?;
        Some((name.parse::<HeaderName>().ok()?, value.trim().parse().ok()?))
    };
    text.lines().filter_map(field).collect()
}

pub(crate) fn run(bytes: &[u8]) {
    let text = crate::text(bytes);
    let (request, reply) = text.split_once("\n\n").unwrap_or((&text, &text));
    let (request, mut reply, status) = (read(request), read(reply), StatusCode::OK);
    let length = fields::content_length(&reply).unwrap_or(1000);
    assert!(
        range::resolve(&range::requested(&request), length)
            .iter()
            .all(|part| part.start < part.end && part.end <= length)
    );
    assert!(
        range::delivered(&reply)
            .is_none_or(|(part, length)| part.start < part.end && part.end <= length)
    );

    let age = caching::initial_age(
        status,
        &reply,
        Duration::ZERO,
        Some(SystemTime::UNIX_EPOCH + Duration::from_secs(1 << 31)),
    );
    let (freshness, asked) = (Freshness::of(status, &reply), Directives::of_request(&request));
    let _ = (
        freshness.usability(age, &asked),
        freshness.covers_errors(age, &asked),
        freshness.serves_offline(age),
    );
    let _ = (
        caching::may_store(&request, status, &reply),
        vary::key(ObjectKey([0; 32]), &reply, &request),
    );
    let _ = (
        conditional::is_unmodified(&request, &reply),
        conditional::range_applies(&request, &reply),
        conditional::confirms(&request, &reply),
    );
    let _ = (
        conditional::strong_validator(&reply),
        fields::from_stored(&fields::to_stored(&fields::updated(&reply, &request))),
    );
    let _ = (
        oci::accept(&request),
        oci::token_url(&reply, "https://h/v2/a/tags/list"),
        ResourceClass::digest_in(&reply),
        ResourceClass::first_seen(&reply),
    );
    let _ = huggingface::pointer(&reply, true).map(|pointer| huggingface::digest(&pointer));
    fields::strip_hop_by_hop(&mut reply);
    vary::by_accept_alone(&mut reply, true);
    [ResourceClass::Index, ResourceClass::Listing, ResourceClass::Package]
        .iter()
        .for_each(|class| class.adapt(status, &mut reply));
}
