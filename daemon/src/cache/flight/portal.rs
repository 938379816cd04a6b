//! The part of a flight that checks a reply against what is known of the file, before it is kept.

use std::time::Duration;

use bytes::Bytes;
use coopcache_proto::http::portal::{self, Likeness};
use coopcache_proto::http::{Freshness, fields, range};
use coopcache_proto::registry::{Format, ResourceClass};
use http::response::Parts;
use http::{StatusCode, header};

use super::origin::OriginReply;
use super::{Flight, Outcome};
use crate::sys::clock;
use crate::types::{Client, Failure, Target, body};

/// A body's first bytes nearly always come with its head. If they are later, the store checks them.
const WAIT_FOR_START: Duration = Duration::from_secs(1);
/// This much holds the signature of any format, and the first tag of a page.
const LEAST_START: usize = 32;

impl Flight {
    fn is_plain_http(&self) -> bool {
        self.request.target.url.scheme_str() == Some("http")
    }

    /// Whether the URL is known to be no web page, by its name or by our copy.
    fn is_no_page(&self) -> bool {
        let meta = self.whole.as_ref().map(|whole| whole.meta());
        Format::of(&self.request.target.name).is_some()
            || meta.is_some_and(|it| it.status == StatusCode::OK && !portal::is_page(&it.headers))
    }

    /// Returns how the reply looks, if something else than the origin's file has answered.
    pub(super) async fn impostor(&self, reply: &mut OriginReply) -> Option<Likeness> {
        let OriginReply { head: Parts { status, headers, .. }, body, .. } = reply;
        let (Target { url, name, class, .. }, portal) =
            (&self.request.target, &self.cache.uplink.portal);
        let is_known = |likeness: &Likeness| portal.lock().has_sent(clock::now(), likeness);
        let is_exposed = self.is_plain_http() && !self.request.is_personal();
        match status.as_u16() {
            511 => return Some(Likeness::of_page(&[])),
            302 | 303 | 307 if is_exposed => {
                let to = Target::referred(url, fields::text(headers, header::LOCATION)?)?.url;
                let is_private = !Client::Referred.may_name(to.host()?);
                let is_login = self.is_no_page() && portal::is_login(url, &to, is_private);
                return Some(Likeness::of_redirect(&to)).filter(|it| is_login || is_known(it));
            }
            200 => {}
            206 if range::delivered(headers).is_some_and(|(part, _)| part.start == 0) => {}
            _ => return None,
        }
        let format = Format::of(name);
        let may_be_a_login = is_exposed
            && portal::is_page(headers)
            && (self.is_no_page()
                || *class == ResourceClass::Listing
                || self.cache.uplink.portal_host().is_some());
        if format.is_none() && !may_be_a_login {
            return None;
        }
        let start: Bytes = body::peek(body, LEAST_START, WAIT_FOR_START).await?;
        let likeness = Likeness::of_page(&start);
        let is_impostor = match format {
            Some(format) => format.rules_out(headers, &start),
            None => {
                is_known(&likeness)
                    || (self.is_no_page() && portal::is_markup(&start))
                    || (*class == ResourceClass::Listing && portal::is_interactive(&start))
            }
        };
        // Some servers call every file a page. Members would take such a head for a portal's.
        if !is_impostor && format.is_some() && portal::is_page(headers) {
            fields::set(headers, header::CONTENT_TYPE, "application/octet-stream");
        }
        is_impostor.then_some(likeness)
    }

    /// Notes a reply that no portal gives.
    pub(super) fn note_genuine(&self, Parts { status, headers, .. }: &Parts) {
        let is_no_page = headers.contains_key(header::CONTENT_TYPE) && !portal::is_page(headers);
        let is_checked = Format::of(&self.request.target.name).is_some() || is_no_page;
        if matches!(status.as_u16(), 204 | 304) || (status.is_success() && is_checked) {
            self.cache
                .uplink
                .portal
                .lock()
                .answered_itself(self.request.target.url.host().unwrap_or_default());
        }
    }

    /// A portal is an outage, so a stale copy stands in. With none, the page goes to a client that
    /// may be a person's browser.
    pub(super) async fn bear_with(
        &mut self,
        likeness: Likeness,
        mut reply: OriginReply,
    ) -> Result<Outcome, Failure> {
        let target = self.request.target.clone();
        let host = target.url.host().unwrap_or_default();
        if self.is_plain_http() {
            self.cache.uplink.note_portal(host, likeness);
        }
        self.cache.stats.decline(&"a portal or an error page came in the place of the file");
        if let Some(outcome) = self.stand_in(Freshness::serves_offline).await {
            return Ok(outcome);
        }
        if target.class.digest().is_some()
            || (target.mirror.is_some() && target.class != ResourceClass::Ordinary)
        {
            return Err(Failure::Portal(host.into()));
        }
        fields::set(&mut reply.head.headers, header::CACHE_CONTROL, "no-store");
        self.passed(reply).await
    }
}
