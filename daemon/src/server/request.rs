//! The path of one request, from its parsed head to its reply.

use coopcache_proto::http::fields;
use http::{HeaderMap, Method, Request, Response, StatusCode, Uri, header};
use hyper::body::{Body as _, Incoming};

use super::{ClientConnection, Destination, Server, pages, rebinding, tunnel};
use crate::cache::{RequestContext, reply};
use crate::mesh::{Wait, Waiter};
use crate::types::{Answered, Body, Client, Failure, body};

pub(super) async fn handle(
    server: &Server,
    connection: &ClientConnection,
    request: Request<Incoming>,
) -> Response<Body> {
    let (method, url) = (request.method().clone(), request.uri().clone());
    let answered = respond(server, connection, request).await;
    sign_off(server, &method, &url, answered.unwrap_or_else(|failure| reply::failure(&failure)))
}

pub(super) fn sign_off(
    server: &Server,
    method: &Method,
    url: &Uri,
    (mut reply, cache_status): Answered,
) -> Response<Body> {
    server.router.report(method, url, reply.status(), cache_status);
    reply::sign_off(reply.headers_mut(), cache_status);
    *reply.version_mut() = http::Version::HTTP_11;
    reply
}

/// The phases of a request. Each may end it.
///
/// A future is as large as its largest branch, and is copied as it starts. So here and below, the
/// branches that a plain hit or miss does not take are boxed.
async fn respond(
    server: &Server,
    connection: &ClientConnection,
    mut request: Request<Incoming>,
) -> Result<Answered, Failure> {
    // Admit: who is asking?
    let client = admit(server, connection)?;
    refuse_loop(server, request.headers())?;

    // Tunnel: TLS passes through unread.
    if request.method() == Method::CONNECT {
        return Box::pin(tunnel::connect(server, request, client, connection)).await;
    }

    if let Some(answered) = pages::for_apt_probe(&request) {
        return Ok(answered);
    }

    // Route: an origin, a mirror or a page of our own.
    let destination = server.router.route(request.uri(), request.headers(), connection.to)?;
    if matches!(destination, Destination::Mirror(_)) && request.uri().authority().is_none() {
        rebinding::check(
            &server.config.get(),
            connection.to.ip().is_loopback(),
            request.headers(),
        )?;
    }
    strip_for_origin(request.headers_mut());
    if let Destination::Own(host) = &destination {
        return pages::serve(server, connection, host, &request);
    }

    // Forward: what may change something bypasses the cache.
    if !matches!(*request.method(), Method::GET | Method::HEAD) || !request.body().is_end_stream() {
        let request = request.map(body::incoming);
        return Box::pin(server.router.forward(destination, request, client)).await;
    }

    // Read: the cache looks the object up, revalidates or fetches it, and makes the reply.
    destination.read(&context_of(server, client, request)).await
}

pub(super) fn admit(
    server: &Server,
    &ClientConnection { from, to, .. }: &ClientConnection,
) -> Result<Client, Failure> {
    if from.is_loopback() || from == to.ip() {
        Ok(Client::ThisMachine)
    } else if server.config.get().http.allow.iter().any(|network| network.contains(from)) {
        Ok(Client::Lan)
    } else {
        let problem = format!("{from} is not in this proxy's http.allow");
        Err(Failure::BadRequest(StatusCode::FORBIDDEN, problem))
    }
}

fn refuse_loop(server: &Server, headers: &HeaderMap) -> Result<(), Failure> {
    if server.uplink.has_sent(headers) {
        let problem = "the request has come back to the proxy that sent it";
        return Err(Failure::BadRequest(StatusCode::LOOP_DETECTED, problem.into()));
    }
    Ok(())
}

pub(super) fn strip_for_origin(headers: &mut HeaderMap) {
    fields::strip_hop_by_hop(headers);
    // The URL names the host (RFC 9112 §3.2.2), and this hop answers `Expect` itself.
    headers.remove(header::HOST);
    headers.remove(header::EXPECT);
}

pub(super) fn context_of<B>(
    server: &Server,
    client: Client,
    request: Request<B>,
) -> RequestContext {
    let (head, _) = request.into_parts();
    let mut context = RequestContext::get(&server.router.cache, client, head.headers);
    context.headers.remove(header::CONTENT_LENGTH);
    context.is_head = head.method == Method::HEAD;
    let wait =
        fields::preferred_wait(&context.headers).filter(|_| server.mesh.mesh_key().is_some());
    context.wait = wait.map(|time| {
        Wait::new(&server.mesh, Waiter::Client, time.min(server.config.get().http.max_wait))
    });
    context
}
