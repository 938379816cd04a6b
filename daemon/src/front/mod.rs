//! The HTTP port.

mod advert;
mod call;
mod connection;
mod echo;
mod errand;
mod forward;
pub(crate) mod line;
mod pages;
mod reply;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

pub(crate) use advert::Advert;
pub(crate) use call::{Recency, RequestContext};
use connection::ClientConnection;
use coopcache_control::messages::Event;
use coopcache_proto::http::fields;
pub(crate) use echo::Microcache;
pub(crate) use errand::InternalRequest;
use http::uri::Authority;
use http::{HeaderMap, Method, Request, Response, StatusCode, Uri, header};
use hyper::body::{Body as _, Incoming};
use tokio::net::{TcpListener, TcpSocket};

use crate::body::{self, Body};
use crate::cache_status::CacheStatus;
use crate::config::OWN_PAGES;
use crate::daemon::Daemon;
use crate::descriptors;
use crate::failure::Failure;
use crate::limiter::ConnectionLimiter;
use crate::mesh::{Wait, Waiter};
use crate::mirror::{self, MirrorRequest, Mirrors};
use crate::target::Target;
use crate::uplink::Client;

const LISTEN_BACKLOG: u32 = 4096;

pub(crate) type Answered = (Response<Body>, CacheStatus);

enum Destination {
    Origin(Target),
    Mirror(MirrorRequest),
    /// One of the daemon's own pages, at the host that the client named.
    Own(String),
}

pub(crate) fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(LISTEN_BACKLOG)
}

pub(crate) async fn serve(daemon: Arc<Daemon>, listener: TcpListener) {
    let limiter = ConnectionLimiter::new(descriptors::for_clients, line::WAITING_FOR_CLIENT);
    loop {
        let (socket, from, slot) = limiter.accept(&listener, || daemon.store.close_idle()).await;
        slot.spawn(|slot| connection::serve(daemon.clone(), socket, from, slot));
    }
}

async fn handle(
    daemon: &Arc<Daemon>,
    caller: &ClientConnection,
    request: Request<Incoming>,
) -> Response<Body> {
    let (method, url) = (request.method().clone(), request.uri().clone());
    let (mut reply, cache_status) =
        route(daemon, caller, request).await.unwrap_or_else(|failure| reply::failure(&failure));
    report(daemon, &method, &url, reply.status(), cache_status);
    reply::sign_off(reply.headers_mut(), cache_status);
    *reply.version_mut() = http::Version::HTTP_11;
    reply
}

fn report(
    daemon: &Daemon,
    method: &Method,
    url: &Uri,
    status: StatusCode,
    cache_status: CacheStatus,
) {
    daemon.stats.report(|| Event::Request {
        method: method.to_string(),
        url: url.to_string(),
        status: status.as_u16(),
        cache_status: cache_status.to_string(),
    });
}

async fn route(
    daemon: &Arc<Daemon>,
    caller: &ClientConnection,
    mut request: Request<Incoming>,
) -> Result<Answered, Failure> {
    let client = admit(daemon, caller)?;
    if daemon.uplink.has_sent(request.headers()) {
        return Err(Failure::BadRequest(
            StatusCode::LOOP_DETECTED,
            "the request has come back to the proxy that sent it".into(),
        ));
    }
    if request.method() == Method::CONNECT {
        return forward::connect(daemon, request, client, caller).await;
    }
    let destination = locate(daemon, request.uri(), request.headers(), caller.to)?;
    strip_for_origin(request.headers_mut());
    let is_read =
        matches!(*request.method(), Method::GET | Method::HEAD) && request.body().is_end_stream();
    match destination {
        Destination::Own(host) => pages::serve(daemon, caller.from, &host, &request),
        Destination::Origin(target) if !is_read => {
            forward::relay(daemon, &target, request.map(body::incoming), client).await
        }
        Destination::Mirror(asked) if !is_read => {
            let (mut reply, cache_status) =
                forward::relay(daemon, &asked.target()?, request.map(body::incoming), client)
                    .await?;
            asked.lead_back(reply.status(), reply.headers_mut());
            Ok((reply, cache_status))
        }
        destination => {
            let (is_head, mut headers) =
                (request.method() == Method::HEAD, request.into_parts().0.headers);
            headers.remove(header::CONTENT_LENGTH);
            let wait =
                fields::preferred_wait(&headers).filter(|_| daemon.mesh.mesh_key().is_some());
            let wait = wait.map(|time| {
                Wait::new(&daemon.mesh, Waiter::Client, time.min(daemon.config.get().http.max_wait))
            });
            read(
                &RequestContext {
                    daemon: daemon.clone(),
                    client,
                    is_head,
                    headers,
                    observer: None,
                    wait,
                },
                destination,
            )
            .await
        }
    }
}

async fn read(context: &RequestContext, destination: Destination) -> Result<Answered, Failure> {
    match destination {
        Destination::Origin(target) => mirror::apt::serve(context, target).await,
        Destination::Mirror(asked) => asked.serve(context).await,
        Destination::Own(_) => Err(Failure::not_found("no mirror has this path")),
    }
}

/// A client that has this daemon as its proxy asks for its mirrors by whole URLs too.
fn locate(
    daemon: &Daemon,
    url: &Uri,
    headers: &HeaderMap,
    own: SocketAddr,
) -> Result<Destination, Failure> {
    let host = match url.authority() {
        Some(authority) if url.scheme_str() == Some("http") && is_own(authority, own) => {
            authority.to_string()
        }
        Some(_) => {
            return Mirrors::marked_https(url)?.map_or_else(
                || Target::of(url).map(Destination::Origin),
                |asked| Ok(Destination::Mirror(asked)),
            );
        }
        None => fields::text(headers, header::HOST).map_or_else(|| own.to_string(), Into::into),
    };
    // It goes into links and scripts.
    if host.is_empty()
        || !host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._:[]".contains(&byte))
    {
        return Err(Failure::bad_request("the Host field is not a host and a port"));
    }
    let rest = url.path_and_query().map_or("/", |rest| rest.as_str());
    let asked = if rest.starts_with(OWN_PAGES) { None } else { daemon.mirrors.at(&host, rest)? };
    Ok(asked.map_or(Destination::Own(host), Destination::Mirror))
}

fn is_own(authority: &Authority, own: SocketAddr) -> bool {
    let host = authority.host().trim_matches(['[', ']']);
    let is_localhost = host.eq_ignore_ascii_case("localhost") && own.ip().is_loopback();
    authority.port_u16().unwrap_or(80) == own.port()
        && (is_localhost || host.parse::<IpAddr>() == Ok(own.ip()))
}

/// What a URL stands for, if it is a mirror's.
pub(crate) fn at_origin(daemon: &Daemon, url: &Uri) -> Result<Target, Failure> {
    match locate(daemon, url, &HeaderMap::new(), daemon.local_address())? {
        Destination::Mirror(asked) => asked.target(),
        _ => Target::of(url),
    }
}

fn admit(
    daemon: &Daemon,
    &ClientConnection { from, to, .. }: &ClientConnection,
) -> Result<Client, Failure> {
    match from {
        _ if from.is_loopback() || from == to.ip() => Ok(Client::ThisMachine),
        _ if daemon.config.get().http.allow.iter().any(|network| network.contains(from)) => {
            Ok(Client::Lan)
        }
        _ => Err(Failure::BadRequest(
            StatusCode::FORBIDDEN,
            format!("{from} is not in this proxy's http.allow"),
        )),
    }
}

impl ClientConnection {
    /// All about a client that its replies depend on.
    fn standing(&self, daemon: &Daemon) -> Vec<u8> {
        format!("{:?} {}\n", admit(daemon, self).ok(), self.to).into()
    }
}

fn strip_for_origin(headers: &mut HeaderMap) {
    fields::strip_hop_by_hop(headers);
    // The URL names the host (RFC 9112 §3.2.2), and this hop answers `Expect` itself.
    headers.remove(header::HOST);
    headers.remove(header::EXPECT);
}
