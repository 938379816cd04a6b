//! Choosing among the variants of a URL (RFC 9111 §4.1).

use http::{HeaderMap, header};

use super::fields;
use crate::ObjectKey;

/// Fields in which neither case nor white space counts, and weights stand in for order.
const PREFERENCE_LISTS: [&str; 3] = ["accept-charset", "accept-encoding", "accept-language"];

pub(super) fn is_unpredictable(reply: &HeaderMap) -> bool {
    fields::list(reply, header::VARY).any(|name| name == "*")
}

/// The key of the variant that `request` selects of a resource whose replies have these headers.
pub fn key(resource: ObjectKey, reply: &HeaderMap, request: &HeaderMap) -> ObjectKey {
    let mut names: Vec<_> =
        fields::list(reply, header::VARY).map(str::to_ascii_lowercase).collect();
    if names.is_empty() {
        return resource.resource();
    }
    names.sort_unstable();
    names.dedup();
    let selection: Vec<_> = names.iter().map(|name| (name, normalised(request, name))).collect();
    resource.variant(&crate::codec::encode(&selection))
}

/// Rewrites `Vary` where the cache chose the request's preferences itself. Only `Accept` can then
/// differ, and if it was `negotiated` it counts whether the origin says so or not.
pub fn by_accept_alone(reply: &mut HeaderMap, negotiated: bool) {
    let others = fields::list(reply, header::VARY)
        .filter(|name| !name.to_ascii_lowercase().starts_with("accept"));
    let names = Vec::from_iter(others.chain(negotiated.then_some("Accept"))).join(", ");
    reply.remove(header::VARY);
    if !names.is_empty() {
        fields::set(reply, header::VARY, names);
    }
}

fn normalised(request: &HeaderMap, name: &str) -> Option<Vec<Vec<u8>>> {
    request.get(name)?;
    let lines = request.get_all(name);
    if lines.iter().any(|line| line.to_str().is_err()) {
        return Some(lines.iter().map(|line| line.as_bytes().to_vec()).collect());
    }
    let mut members: Vec<Vec<u8>> = fields::list(request, name).map(Vec::from).collect();
    if PREFERENCE_LISTS.contains(&name) {
        for member in &mut members {
            member.retain(|byte| !byte.is_ascii_whitespace());
            member.make_ascii_lowercase();
        }
        members.sort_unstable();
    }
    Some(members)
}
