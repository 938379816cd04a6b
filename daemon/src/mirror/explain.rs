//! Getting a tool to print why it cannot have a copy. Each shows another part of a reply.

use coopcache_proto::http::fields;
use http::{HeaderMap, StatusCode, header};
use serde_json::json;

use crate::cache::reply;
use crate::types::{Answered, Failure, body};

/// Other clients get the failure as it is, which has the text in its status line and its body.
pub(super) fn to_tool(failure: Failure, request: &HeaderMap) -> Result<Answered, Failure> {
    let Failure::Untrusted { .. } = failure else { return Err(failure) };
    let (text, agent) =
        (format!("coopcached: {failure}"), fields::text(request, header::USER_AGENT));
    let wants_a_page =
        fields::text(request, header::ACCEPT).is_some_and(|it| it.contains("pypi.simple"));
    // These tools would try a 5xx again for a minute or more, and print nothing meanwhile.
    let is_final = StatusCode::FAILED_DEPENDENCY;
    let (status, kind, body) = match agent.unwrap_or_default().split('/').next() {
        // pip says nothing of a page that fails. It does quote a type that it cannot read, and skips the page.
        Some("pip") if wants_a_page => {
            (StatusCode::OK, format!("text/plain ({text})"), json!(text))
        }
        Some("uv") => (is_final, "application/problem+json".into(), json!({ "title": text })),
        Some("npm" | "pnpm" | "yarn") => {
            (is_final, "application/json".into(), json!({ "error": text }))
        }
        _ => return Err(failure),
    };
    let (mut reply, cache_status) = reply::failure(&failure);
    (*reply.status_mut(), *reply.body_mut()) = (status, body::full(body.to_string()));
    fields::set(reply.headers_mut(), header::CONTENT_TYPE, kind);
    Ok((reply, cache_status))
}
