//! The files that an index lists: finding their links, and fetching them.

use std::collections::BTreeSet;
use std::time::Duration;

use coopcache_proto::registry::{Carried, FileLink, ResourceClass, Syntax, path};
use http::{HeaderMap, Response, StatusCode, Uri};

use super::{MirrorRequest, index};
use crate::cache::{RECENT, Recency, RequestContext};
use crate::metrics::Bypass;
use crate::types::{Answered, Body, CacheStatus, Failure, Miss, Target, target};

const MAX_HOSTS: usize = 64;

/// How one kind of registry lists its files.
pub(super) struct Listing {
    pub forms: [&'static str; 2],
    pub syntax: fn(&HeaderMap) -> Syntax,
    /// An entry's link. The entry may instead move the place that links start from.
    pub link: fn(&[u8], &mut Uri) -> Option<FileLink>,
    /// A URL as this kind's clients send it.
    pub spelt: fn(&str) -> String,
}

/// A file that a client has asked for, and the index that should list it.
pub(super) struct Wanted<'a> {
    pub context: &'a RequestContext,
    pub request: &'a MirrorRequest,
    pub listing: &'a Listing,
    pub index: Target,
    pub name: String,
    /// What the client has added to the name, for a file that lies beside it.
    pub ending: &'a str,
    pub carried: Option<Carried>,
}

pub(super) enum Listed {
    Link(FileLink),
    Absent,
    /// The index is only for those with other credentials.
    Refused(Box<Response<Body>>),
}

impl Listed {
    pub(super) fn link(self) -> Option<FileLink> {
        if let Self::Link(link) = self { Some(link) } else { None }
    }
}

impl Listing {
    /// The link as the client would follow it, or `None` if it is not one for the daemon.
    pub(super) fn resolved(&self, base: &Uri, link: FileLink) -> Option<FileLink> {
        Some(FileLink { url: (self.spelt)(&Target::referred(base, &link.url)?.name), ..link })
    }
}

/// Whether a newer index might give a link that works.
pub(super) fn may_be_outdated(answered: &Result<Answered, Failure>) -> bool {
    match answered {
        Ok((reply, _)) => matches!(reply.status().as_u16(), 400..=404 | 410 | 500..),
        Err(failure) => {
            failure.is_outage() && !matches!(failure, Failure::Overloaded(_) | Failure::NotCached)
        }
    }
}

pub(super) fn status_of(answered: &Result<Answered, Failure>) -> StatusCode {
    answered.as_ref().map_or_else(Failure::status, |(reply, _)| reply.status())
}

pub(super) fn passed_on(reply: Response<Body>) -> Answered {
    (reply, CacheStatus::origin(Miss::Other))
}

/// Serves a file, and counts it if a member's copy was of no use for want of a digest.
pub(super) async fn serve_counting(
    context: &RequestContext,
    target: Target,
) -> Result<Answered, Failure> {
    let (url, is_unshared) = (target.url.clone(), context.needs_digest(&target));
    let answered = context.serve_known(target).await?;
    if is_unshared && answered.0.status() == StatusCode::OK && answered.1.source() == "origin" {
        context.note_bypass(Bypass::NoDigest, &url);
    }
    Ok(answered)
}

impl Wanted<'_> {
    /// Looks in one form of one index. `least` is the likeness that a link must have.
    pub(super) async fn look_in(
        &self,
        index: &Target,
        form: &'static str,
        recency: Recency,
        least: u8,
    ) -> Result<Listed, Failure> {
        let reply = self
            .context
            .consult(index.clone(), index::request_fields(self.context, Some(form)), recency)
            .await?;
        match reply.status().as_u16() {
            200 => {}
            401 | 403 => return Ok(Listed::Refused(Box::new(reply))),
            429 | 500.. => return Err(Failure::Unavailable(reply.status())),
            _ => return Ok(Listed::Absent),
        }
        let (mut base, syntax) =
            (index::location(index, reply.headers()), (self.listing.syntax)(reply.headers()));
        let mut best: Option<(u8, FileLink)> = None;
        let take = |entry: &[u8]| {
            let named =
                (self.listing.link)(entry, &mut base).filter(|link| link.name() == self.name);
            let Some(link) = named.and_then(|link| self.listing.resolved(&base, link)) else {
                return;
            };
            let likeness =
                self.carried.as_ref().map_or(Some(least), |carried| carried.likeness(&link));
            if let Some(likeness) =
                likeness.filter(|&it| it >= least && best.as_ref().is_none_or(|best| it > best.0))
            {
                best = Some((likeness, link));
            }
        };
        index::scan(reply, syntax, take).await?;
        Ok(best.map_or(Listed::Absent, |(_, link)| Listed::Link(link)))
    }

    /// The forms of the index that are stored, the newest first: the client has most likely just read it.
    async fn stored_forms(&self) -> Vec<&'static str> {
        self.stored_ages().await.into_iter().map(|(_, form)| form).collect()
    }

    async fn stored_ages(&self) -> Vec<(Duration, &'static str)> {
        let mut stored = Vec::new();
        for form in self.listing.forms {
            let age = self
                .context
                .stored_age(self.index.clone(), index::request_fields(self.context, Some(form)))
                .await;
            stored.extend(age.map(|age| (age, form)));
        }
        stored.sort();
        stored
    }

    /// The upstream's host, and those that the stored index links to.
    pub(super) async fn hosts(&self) -> BTreeSet<String> {
        let mut hosts = BTreeSet::from_iter(self.index.url.host().map(Into::into));
        if let Some(form) = self.stored_forms().await.first()
            && let Ok(reply) = self
                .context
                .consult(
                    self.index.clone(),
                    index::request_fields(self.context, Some(form)),
                    Recency::Any,
                )
                .await
        {
            let (mut base, syntax) = (
                index::location(&self.index, reply.headers()),
                (self.listing.syntax)(reply.headers()),
            );
            let take = |entry: &[u8]| {
                let url = (self.listing.link)(entry, &mut base)
                    .and_then(|link| target::resolve(&base, &link.url));
                hosts.extend(
                    url.filter(|_| hosts.len() < MAX_HOSTS)
                        .and_then(|url| url.host().map(Into::into)),
                );
            };
            let _ = index::scan(reply, syntax, take).await;
        }
        hosts
    }

    /// Whether a client has read the index a moment ago.
    pub(super) async fn has_recent_index(&self) -> bool {
        self.stored_ages().await.first().is_some_and(|(age, _)| *age <= RECENT)
    }

    pub(super) async fn in_stored_index(&self) -> Option<FileLink> {
        for form in self.stored_forms().await {
            if let Ok(Listed::Link(link)) = self.look_in(&self.index, form, Recency::Any, 1).await {
                return Some(link);
            }
        }
        None
    }

    /// Looks in the index as the upstream has it now. Offline, a member may have either form.
    pub(super) async fn in_present_index(&self, least: u8) -> Result<Listed, Failure> {
        let [first, second] = self.listing.forms;
        let (form, other, recency) = match self.stored_forms().await.first() {
            Some(&form) => (form, if form == first { second } else { first }, Recency::Confirmed),
            None => (first, second, Recency::Fresh),
        };
        match self.look_in(&self.index, form, recency, least).await {
            Err(failure) if !matches!(failure, Failure::Overloaded(_)) => {
                self.look_in(&self.index, other, recency, least).await
            }
            listed => listed,
        }
    }

    async fn fetch(&self, link: &FileLink) -> Result<Answered, Failure> {
        let link = link.beside(self.ending);
        let target =
            Target { mirror: Some(self.request.mirror.clone()), ..Target::parse(&link.url)? };
        let target = match (link.digest, link.label) {
            (Some(digest), _) => target.known_as(ResourceClass::Content(digest)),
            (None, Some(label)) => target.known_as(ResourceClass::Package).with_fragment(&label),
            (None, None) => target.known_as(ResourceClass::Mutable),
        };
        serve_counting(self.context, target).await
    }

    /// Serves the file by `first`. If there is none, or it fails, the index gets one fresh look.
    pub(super) async fn serve(&self, first: Option<FileLink>) -> Result<Answered, Failure> {
        let answered = match &first {
            Some(link) => match self.fetch(link).await {
                answered if may_be_outdated(&answered) => answered,
                answered => return answered,
            },
            None => Err(Failure::not_found(format!(
                "{} lists no file {:?}",
                self.index.name, self.name
            ))),
        };
        // A file of the same name will do for a link that has expired, but not for one that is gone.
        let least = u8::from(!matches!(status_of(&answered).as_u16(), 400..=403));
        match self.in_present_index(least).await {
            Ok(Listed::Link(link))
                if first
                    .as_ref()
                    .is_none_or(|first| (&first.url, first.hash()) != (&link.url, link.hash())) =>
            {
                self.fetch(&link).await
            }
            Ok(Listed::Refused(reply)) if status_of(&answered) != StatusCode::UNAUTHORIZED => {
                Ok(passed_on(*reply))
            }
            Err(failure) if first.is_none() => Err(failure),
            _ => answered,
        }
    }

    /// Serves a file whose link carries its place.
    pub(super) async fn serve_carried(
        &self,
        Carried { link, query }: &Carried,
    ) -> Result<Answered, Failure> {
        let own = FileLink { url: (self.listing.spelt)(&link.url), ..link.clone() };
        let is_here = self.ending.is_empty()
            && link.digest.as_ref().is_some_and(|it| self.context.has_whole(it.key()));
        let listed = match is_here || (query.is_none() && self.ending.is_empty()) {
            true => None,
            false => self.in_stored_index().await,
        };
        if listed.is_some() || is_here || query.is_none() {
            return self.serve(listed.or(Some(own))).await;
        }
        match self.serve(None).await {
            // With a hash, the file may be had though its signature is not.
            Err(failure) if link.hash().is_some() => self.fetch(&own).await.or(Err(failure)),
            answered => answered,
        }
    }

    /// A link that has only a name may outlive the index's entry, and the file may still be here.
    pub(super) async fn or_as_stored(
        &self,
        answered: Result<Answered, Failure>,
        is_of_this_project: impl Fn(&str) -> bool + Send + 'static,
    ) -> Result<Answered, Failure> {
        if !matches!(status_of(&answered).as_u16(), 404 | 410) {
            return answered;
        }
        let (name, hosts) = ([&self.name, self.ending].concat(), self.hosts().await);
        let is_wanted = move |url: &str| {
            let is_at_its_host = || {
                url.parse::<Uri>().is_ok_and(|url| hosts.contains(url.host().unwrap_or_default()))
            };
            path::decoded(path::file_name(url)) == name
                && is_at_its_host()
                && is_of_this_project(url)
        };
        match self.context.stored_content(is_wanted).await {
            Some(target) => self.context.serve_known(target).await,
            None => answered,
        }
    }
}
