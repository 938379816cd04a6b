//! A download that the daemon makes for `coopctl`, or for its queue.

use std::sync::Arc;

use coopcache_proto::ObjectKey;
use coopcache_proto::http::fields;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use parking_lot::Mutex;

use super::call::{Observer, RequestContext};
use super::{Answered, Destination, locate, read, report};
use crate::body::Body;
use crate::cache_status::CacheStatus;
use crate::daemon::Daemon;
use crate::failure::Failure;
use crate::mesh::Wait;
use crate::target::{self, Target};
use crate::uplink::Client;
use crate::upstream::MAX_REDIRECTS;

/// The successful reply at the end of a URL's redirects.
pub(crate) struct InternalRequest {
    pub url: String,
    /// What it is stored under.
    pub key: ObjectKey,
    pub status: StatusCode,
    pub length: Option<u64>,
    pub cache_status: CacheStatus,
    pub body: Body,
    _context: RequestContext,
}

impl InternalRequest {
    /// `visit` is told of each object on the way, a redirect or an index, before it is fetched.
    /// It lives as long as the errand.
    pub(crate) async fn begin(
        daemon: &Arc<Daemon>,
        mut target: Target,
        wait: Option<Arc<Wait>>,
        visit: impl Fn(ObjectKey) + Send + Sync + 'static,
    ) -> Result<Self, Failure> {
        let last = Arc::new(Mutex::new(target.key));
        let observer: Observer = Arc::new({
            let last = last.clone();
            move |target: &Target| {
                *last.lock() = target.key;
                visit(target.key);
            }
        });
        let agent = HeaderValue::from_static(concat!("coopctl/", env!("CARGO_PKG_VERSION")));
        let headers = HeaderMap::from_iter([
            (header::USER_AGENT, agent),
            (header::ACCEPT, HeaderValue::from_static("*/*")),
        ]);
        let context = RequestContext {
            daemon: daemon.clone(),
            client: Client::ThisMachine,
            is_head: false,
            headers,
            observer: Some(observer),
            wait,
        };
        for _ in 0..=MAX_REDIRECTS {
            let (reply, cache_status) = fetch(&context, &target).await?;
            let (http::response::Parts { status, headers, .. }, body) = reply.into_parts();
            let location =
                fields::text(&headers, header::LOCATION).filter(|_| status.is_redirection());
            match location.and_then(|location| target::resolve(&target.url, location)) {
                Some(next) => target = Target::of(&next)?,
                None if status.is_success() => {
                    let (key, length) = (*last.lock(), fields::content_length(&headers));
                    return Ok(Self {
                        url: target.name,
                        key,
                        status,
                        length,
                        cache_status,
                        body,
                        _context: context,
                    });
                }
                None => {
                    return Err(Failure::BadRequest(
                        status,
                        format!("{} answered {status}", target.name),
                    ));
                }
            }
        }
        Err(Failure::bad_request(format!("the URL redirects more than {MAX_REDIRECTS} times")))
    }
}

/// A URL at a mirror's upstream goes through the mirror.
async fn fetch(context: &RequestContext, Target { url, .. }: &Target) -> Result<Answered, Failure> {
    let (daemon, own) = (&context.daemon, context.daemon.local_address());
    let destination = match daemon.mirrors.of_upstream(&own.to_string(), url)? {
        Some(asked) => Destination::Mirror(asked),
        None => locate(daemon, url, &context.headers, own)?,
    };
    let (reply, cache_status) = read(context, destination).await?;
    report(daemon, &Method::GET, url, reply.status(), cache_status);
    Ok((reply, cache_status))
}
