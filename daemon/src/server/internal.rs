//! Internal requests: those that the daemon makes for `coopctl`, or for its queue.

use std::sync::Arc;

use coopcache_proto::http::fields;
use futures_util::future::BoxFuture;
use http::{HeaderMap, HeaderValue, Method, Uri, header};
use parking_lot::Mutex;

use super::{Destination, Router};
use crate::background::{Downloader, InternalReply, Visitor};
use crate::cache::{Observer, RequestContext};
use crate::mesh::Wait;
use crate::origin::MAX_REDIRECTS;
use crate::types::{Answered, Client, Failure, Target, reach, target};

impl Downloader for Router {
    fn download(
        &self,
        target: Target,
        wait: Option<Arc<Wait>>,
        visit: Visitor,
    ) -> BoxFuture<'_, Result<InternalReply, Failure>> {
        Box::pin(self.follow_redirects(target, wait, visit))
    }
}

impl Router {
    /// A URL at a mirror's upstream goes through the mirror.
    async fn fetch(&self, context: &RequestContext, url: &Uri) -> Result<Answered, Failure> {
        let own = reach::on_this_machine(self.listen);
        let destination = match self.mirrors.of_upstream(&own.to_string(), url)? {
            Some(request) => Destination::Mirror(request),
            None => self.route(url, &context.headers, own)?,
        };
        let (reply, cache_status) = destination.read(context).await?;
        self.report(&Method::GET, url, reply.status(), cache_status);
        Ok((reply, cache_status))
    }

    async fn follow_redirects(
        &self,
        mut target: Target,
        wait: Option<Arc<Wait>>,
        visit: Visitor,
    ) -> Result<InternalReply, Failure> {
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
        let mut context = RequestContext::get(&self.cache, Client::ThisMachine, headers);
        (context.observer, context.wait) = (Some(observer), wait);
        for _ in 0..=MAX_REDIRECTS {
            let (reply, cache_status) = self.fetch(&context, &target.url).await?;
            let (http::response::Parts { status, headers, .. }, body) = reply.into_parts();
            let location =
                fields::text(&headers, header::LOCATION).filter(|_| status.is_redirection());
            match location.and_then(|location| target::resolve(&target.url, location)) {
                Some(next) => target = Target::of(&next)?,
                None if status.is_success() => {
                    let (key, length) = (*last.lock(), fields::content_length(&headers));
                    return Ok(InternalReply {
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
                    let problem = format!("{} answered {status}", target.name);
                    return Err(Failure::BadRequest(status, problem));
                }
            }
        }
        Err(Failure::bad_request(format!("the URL redirects more than {MAX_REDIRECTS} times")))
    }
}
