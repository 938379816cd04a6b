//! Where a URL leads, for clients' requests and for the daemon's own.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use coopcache_control::messages::Event;
use coopcache_proto::http::fields;
use http::uri::Authority;
use http::{HeaderMap, Method, Request, StatusCode, Uri, header};

use crate::cache::{self, Cache, RequestContext};
use crate::config::{LiveConfig, OWN_PAGES};
use crate::metrics::Stats;
use crate::mirror::{self, MirrorRequest, Mirrors, ServiceRequest};
use crate::types::{Answered, Body, CacheStatus, Client, Failure, Target, reach};

pub(super) enum Destination {
    Origin(Target),
    Service(Box<ServiceRequest>),
    Mirror(MirrorRequest),
    /// One of the daemon's own pages, at the host that the client named.
    Own(String),
}

impl Destination {
    pub(super) async fn read(self, context: &RequestContext) -> Result<Answered, Failure> {
        match self {
            Self::Origin(target) if mirror::is_repository_file(&target.url) => {
                Box::pin(mirror::serve_repository_file(context, target)).await
            }
            Self::Origin(target) => Box::pin(context.serve(target, context.headers.clone())).await,
            Self::Service(request) => Box::pin(request.serve(context)).await,
            Self::Mirror(mirrored) => mirrored.serve(context).await,
            Self::Own(_) => Err(Failure::not_found("no mirror has this path")),
        }
    }
}

pub(crate) struct Router {
    pub listen: SocketAddr,
    pub config: LiveConfig,
    pub stats: Arc<Stats>,
    pub cache: Arc<Cache>,
    pub mirrors: Arc<Mirrors>,
}

impl Router {
    /// A client that has this daemon as its proxy asks for its mirrors by whole URLs too.
    pub(super) fn route(
        &self,
        url: &Uri,
        headers: &HeaderMap,
        own: SocketAddr,
    ) -> Result<Destination, Failure> {
        let host = match url.authority() {
            Some(authority) if url.scheme_str() == Some("http") && is_own(authority, own) => {
                authority.to_string()
            }
            Some(_) => match self.mirrors.marked_https(url)? {
                Some(mirrored) => return Ok(Destination::Mirror(mirrored)),
                None => return self.to_origin(url),
            },
            None => fields::text(headers, header::HOST).map_or_else(|| own.to_string(), Into::into),
        };
        // The host is checked because it goes into links and scripts.
        if host.is_empty()
            || !host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._:[]".contains(&byte))
        {
            return Err(Failure::bad_request("the Host field is not a host and a port"));
        }
        let by_client = self.mirrors.of_stray_tarball(&host, url, headers);
        if let Some(mirrored) = by_client.or_else(|| self.mirrors.of_ollama(&host, url, headers)) {
            return Ok(Destination::Mirror(mirrored));
        }
        let rest = url.path_and_query().map_or("/", |rest| rest.as_str());
        let mirrored =
            if rest.starts_with(OWN_PAGES) { None } else { self.mirrors.at(&host, rest)? };
        Ok(mirrored.map_or(Destination::Own(host), Destination::Mirror))
    }

    pub(super) fn to_origin(&self, url: &Uri) -> Result<Destination, Failure> {
        let target = Target::of(url)?;
        Ok(match ServiceRequest::of(&self.config.get(), &target) {
            Some(request) => Destination::Service(request.into()),
            None => Destination::Origin(target),
        })
    }

    /// The target of a URL. For a mirror's URL, that is at the mirror's upstream.
    pub(crate) fn at_origin(&self, url: &Uri) -> Result<Target, Failure> {
        match self.route(url, &HeaderMap::new(), reach::on_this_machine(self.listen))? {
            Destination::Mirror(mirrored) => mirrored.target(),
            Destination::Service(request) => Ok(request.file),
            _ => Target::of(url),
        }
    }

    pub(super) async fn forward(
        &self,
        destination: Destination,
        request: Request<Body>,
        client: Client,
    ) -> Result<Answered, Failure> {
        match destination {
            Destination::Origin(target) => {
                cache::relay(&self.cache, &target, request, client).await
            }
            Destination::Service(service) => {
                cache::relay(&self.cache, &service.asked, request, client).await
            }
            Destination::Mirror(mirrored) => {
                let (mut reply, cache_status) =
                    cache::relay(&self.cache, &mirrored.target()?, request, client).await?;
                mirrored.lead_back(reply.status(), reply.headers_mut());
                Ok((reply, cache_status))
            }
            Destination::Own(_) => Err(Failure::not_found("no mirror has this path")),
        }
    }

    pub(super) fn report(
        &self,
        method: &Method,
        url: &Uri,
        status: StatusCode,
        cache_status: CacheStatus,
    ) {
        self.stats.report(|| Event::Request {
            method: method.to_string(),
            url: url.to_string(),
            status: status.as_u16(),
            cache_status: cache_status.to_string(),
        });
    }
}

fn is_own(authority: &Authority, own: SocketAddr) -> bool {
    let host = authority.host().trim_matches(['[', ']']);
    let is_localhost = host.eq_ignore_ascii_case("localhost") && own.ip().is_loopback();
    authority.port_u16().unwrap_or(80) == own.port()
        && (is_localhost || host.parse::<IpAddr>() == Ok(own.ip()))
}
