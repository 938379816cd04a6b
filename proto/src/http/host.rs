//! Hosts in URLs.

/// Whether `host` is `domain`, or a host under it.
pub fn is_under(host: &str, domain: &str) -> bool {
    let mut host = host.as_bytes();
    while let [b'[' | b']' | b'.', rest @ ..] | [rest @ .., b'[' | b']' | b'.'] = host {
        host = rest;
    }
    let split = host.len().checked_sub(domain.len()).map(|at| host.split_at(at));
    split.is_some_and(|(rest, end)| {
        end.eq_ignore_ascii_case(domain.as_bytes()) && (rest.is_empty() || rest.ends_with(b"."))
    })
}
