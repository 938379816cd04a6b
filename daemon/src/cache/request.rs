//! A client's `GET`, and what it means for a given object.

use std::ops::Range;
use std::sync::Arc;

use coopcache_proto::Provenance;
use coopcache_proto::fetch::Audience;
use coopcache_proto::http::range::{self, MAX_RANGES, Spec};
use coopcache_proto::http::{Directives, Usability, caching, conditional, fields, portal};
use coopcache_proto::object::{OPEN_END, Version, chunks_of};
use coopcache_proto::registry::ResourceClass;
use http::uri::Scheme;
use http::{Extensions, HeaderMap, Response, StatusCode, header};

use super::Cache;
use crate::mesh::Wait;
use crate::origin::{self, Dialect, Local, Retrieval};
use crate::store::{Credentials, Interest, Meta, Object, Privacy, Progress, Whereabouts};
use crate::sys::Stamp;
use crate::types::{Body, Client, Failure, Target, Via};

pub(crate) struct CacheRequest {
    pub target: Target,
    /// The client's fields, in the form that may be sent to the origin.
    pub headers: HeaderMap,
    pub directives: Directives,
    pub ranges: Vec<Spec>,
    /// The ranges are too small to be worth their chunks, and are asked of the origin as they are.
    pub is_sparse: bool,
    /// If no member has it, the request fails at once.
    pub is_for_members_only: bool,
    pub client: Client,
    pub credentials: Option<Credentials>,
    /// A version that could not be completed, of which members may still offer the start.
    pub given_up: Option<Version>,
    /// For a package: the stored indexes that may name it.
    pub indexes: Vec<Arc<Meta>>,
    /// When this node last came back from an absence.
    pub returned: Option<Stamp>,
    pub wait: Option<Arc<Wait>>,
    pub audience: Audience,
    /// The daemon has other ways to go on, so it does not wait out an outage for this.
    pub is_dispensable: bool,
    /// It is for a replica or a prefetch, which this node is not to pay for.
    pub is_unasked: bool,
    /// Its purpose is to have the object in this node's cache.
    pub is_wanted_here: bool,
    pub dialect: Option<Arc<dyn Dialect>>,
}

/// How much of an object the reply holds.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Selection {
    NotModified,
    Whole,
    /// The list is empty if every range lies outside the object.
    Parts(Vec<Range<u64>>),
}

/// Whether the bytes of a selection can be had without a new download.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Supply {
    Here,
    Coming(Option<Via>),
    Lacking,
}

impl CacheRequest {
    pub(crate) fn new(
        mut target: Target,
        mut headers: HeaderMap,
        client: Client,
    ) -> Result<Self, Failure> {
        // The origin is not shown the condition, so it is judged here. Registries' tags are the bare hash.
        if let Some((digest, tag)) =
            target.class.digest().zip(fields::text(&headers, header::IF_RANGE))
        {
            let is_same =
                digest.to_string().rsplit(':').next().is_some_and(|hex| tag.contains(hex));
            headers.remove(if is_same { header::IF_RANGE } else { header::RANGE });
        }
        let ranges = range::requested(&headers);
        if ranges.len() > MAX_RANGES {
            let problem = format!("a request may have at most {MAX_RANGES} ranges");
            return Err(Failure::BadRequest(StatusCode::RANGE_NOT_SATISFIABLE, problem));
        }
        let mut directives = Directives::of_request(&headers);
        if target.class.never_changes() {
            (directives.no_cache, directives.max_age, directives.min_fresh) = (false, None, None);
        }
        if target.class.digest().is_some() {
            target.is_in_part =
                !matches!(ranges[..], [] | [Spec::Span { start: 0, end: u64::MAX }]);
        }
        Ok(Self {
            credentials: Credentials::of(&target.key, &headers),
            target,
            directives,
            headers,
            ranges,
            client,
            given_up: None,
            is_sparse: false,
            is_for_members_only: false,
            indexes: Vec::new(),
            returned: None,
            wait: None,
            audience: Audience::Clients,
            is_dispensable: false,
            is_unasked: false,
            is_wanted_here: false,
            dialect: None,
        })
    }

    /// Returns a copy of the request without its ranges and conditions.
    pub(crate) fn for_whole(&self) -> Self {
        Self {
            target: Target { is_in_part: false, ..self.target.clone() },
            headers: self.plain_headers(),
            ranges: Vec::new(),
            is_sparse: false,
            indexes: self.indexes.clone(),
            wait: self.wait.clone(),
            dialect: self.dialect.clone(),
            ..*self
        }
    }

    /// Returns a request for the whole object, for work that no client waits for.
    pub(crate) fn in_background(&self) -> Self {
        Self { wait: None, audience: Audience::Background, ..self.for_whole() }
    }

    pub(crate) fn plain_headers(&self) -> HeaderMap {
        let mut headers = self.headers.clone();
        conditional::ask_for_all(&mut headers);
        headers
    }

    pub(super) async fn send_to_origin(
        &self,
        cache: &Cache,
        fields: HeaderMap,
    ) -> Result<Response<Body>, Failure> {
        let Self { target, client, headers, dialect, .. } = self;
        let (uplink, dialect) = (&cache.uplink, dialect.as_deref());
        origin::retrieve(
            &Retrieval {
                uplink,
                target,
                client: *client,
                headers,
                dialect,
                is_local: false.into(),
            },
            fields,
        )
        .await
    }

    pub(crate) fn is_personal(&self) -> bool {
        self.credentials.is_some()
    }

    /// Whom a reply to this request is for.
    pub(crate) fn privacy_of(&self, reply: &Extensions) -> Privacy {
        Privacy { credentials: self.credentials, is_local: reply.get::<Local>().is_some() }
    }

    /// Whether members may be told of this request.
    pub(crate) fn is_shareable(&self, cache: &Cache) -> bool {
        !self.is_personal()
            && cache.config.get().may_share_host(self.target.url.host().unwrap_or_default())
            && !cache.suspects.rule_out_the_mesh(self.target.key)
    }

    pub(crate) fn shuns_origin(&self) -> bool {
        self.is_for_members_only || self.wait.as_ref().is_some_and(|wait| wait.shuns_origin())
    }

    /// Waits until the next try is due, after a try has failed because no member had the object.
    pub(crate) async fn wait_for_member(&self) -> Result<(), Failure> {
        if self.is_for_members_only {
            return Err(Failure::NoMember);
        }
        let Some(wait) = &self.wait else { return Ok(()) };
        wait.for_company().await
    }

    /// Whether a report of a change may have been missed since the copy came or was confirmed.
    pub(crate) fn may_have_missed_change(&self, meta: &Meta) -> bool {
        self.returned
            .is_some_and(|returned| meta.kept.stamp.precedes(&returned) && meta.is_changeable())
    }

    /// A package that is older than its index counts as stale, since it may have been replaced.
    pub(crate) fn usability(&self, meta: &Meta) -> Usability {
        let (age, confirmed) = (meta.age(), || fields::date(&meta.headers, header::DATE));
        let is_newer = |index: &Arc<Meta>| {
            index.age() < age
                && ResourceClass::first_seen(&index.headers)
                    .is_some_and(|seen| confirmed() <= Some(seen))
        };
        if self.indexes.iter().any(is_newer) || self.may_have_missed_change(meta) {
            Usability::Stale
        } else {
            meta.freshness.usability(age, &self.directives)
        }
    }

    /// Whether a copy may answer this request at all, however fresh it is.
    pub(crate) fn may_use(&self, cache: &Cache, meta: &Meta) -> bool {
        // A copy of a plain HTTP URL may have come from any member. Once an index that came over
        // TLS links to it, its signer must be trusted.
        let lacks_trust = self.target.provenance() == Provenance::Https
            && self.target.url.scheme() == Some(&Scheme::HTTP)
            && !cache.mesh.trusts(&meta.kept.signed.signer());
        meta.kept.privacy.admits(self.client, self.credentials)
            && (!self.headers.contains_key(header::AUTHORIZATION)
                || caching::may_answer_authorized(&meta.freshness.directives))
            && !lacks_trust
            && !meta.is_misplaced_page()
            && !portal::is_connectivity_check(&self.target.url)
    }
    pub(crate) fn selection(&self, meta: &Meta) -> Selection {
        let is_ok = meta.status == StatusCode::OK;
        if is_ok && conditional::is_unmodified(&self.headers, &meta.headers) {
            return Selection::NotModified;
        }
        let ranges_apply = is_ok
            && !self.ranges.is_empty()
            && conditional::range_applies(&self.headers, &meta.headers);
        match meta.head.length {
            Some(length) if ranges_apply => Selection::Parts(range::resolve(&self.ranges, length)),
            _ => Selection::Whole,
        }
    }

    /// The runs of chunks that the reply needs, in its order.
    pub(crate) fn chunks(&self, meta: &Meta) -> Vec<Range<u32>> {
        match self.selection(meta) {
            Selection::NotModified => Vec::new(),
            Selection::Whole => std::iter::once(0..OPEN_END).collect(),
            Selection::Parts(parts) => parts.iter().map(chunks_of).collect(),
        }
    }

    /// Keeps the start of the reply coming until a reader takes over.
    pub(crate) fn interest_in(&self, object: &Arc<Object>) -> Interest {
        let first_run = self.chunks(&object.meta()).first().cloned().unwrap_or_default();
        object.interest(first_run, self.audience)
    }

    /// The first run of chunks that the reply needs and the object lacks.
    pub(crate) fn first_gap(&self, progress: &Progress) -> Option<Range<u32>> {
        let runs = self.chunks(&progress.meta);
        runs.iter().find_map(|run| Some(progress.first_missing(run)?..run.end))
    }

    pub(crate) fn supply(&self, progress: &Progress) -> Supply {
        match self.first_gap(progress).map(|gap| progress.find(gap.start)) {
            None => Supply::Here,
            Some(Whereabouts::Coming(supplier)) => Supply::Coming(supplier.via),
            Some(_) => Supply::Lacking,
        }
    }
}
