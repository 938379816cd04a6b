//! An object's head, ready to be judged and sent.

use std::sync::OnceLock;
use std::time::Duration;

use bytes::Bytes;
use coopcache_proto::http::{Freshness, conditional, fields, portal};
use coopcache_proto::object::{Head, MAX_LENGTH, Version};
use coopcache_proto::registry::{Format, ResourceClass};
use coopcache_proto::transfer::Reply;
use coopcache_proto::{Identity, ObjectKey, Signed, codec};
use http::{HeaderMap, HeaderValue, StatusCode, header};

use super::{Credentials, Privacy};
use crate::sys::Stamp;
use crate::types::Target;

/// Several times what an origin may send, and far from where a `HeaderMap` panics.
const MAX_FIELDS: usize = 2048;

/// Ends the URL of unverified content whose chunks may have come from more than one URL.
const MIXED: &str = "#mixed";

/// What is written to disk of a head.
#[derive(Clone, Debug)]
pub(crate) struct Kept {
    pub signed: Signed<Head>,
    /// The reply was `age` old at `stamp`.
    pub stamp: Stamp,
    pub age: Duration,
    /// Whether `privacy` keeps it from peers. Format 1 had only this.
    pub personal: bool,
    /// The chunks on disk have been found to match the digest that names them.
    pub verified: bool,
    /// It is written after the rest, where format 1 had nothing.
    pub privacy: Privacy,
}

impl Kept {
    /// A shareable head that has just arrived, and was `age` old then.
    pub(crate) fn received(signed: Signed<Head>, age: Duration) -> Self {
        Self {
            signed,
            stamp: Stamp::now(),
            age,
            personal: false,
            verified: false,
            privacy: Privacy::default(),
        }
    }

    /// The same head, for no more clients than `privacy` admits.
    pub(crate) fn within(self, privacy: Privacy) -> Self {
        let privacy = self.privacy.and(privacy);
        Self { personal: !privacy.is_public(), privacy, ..self }
    }

    pub(in crate::store) fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(1000);
        self.signed.append_to(&mut bytes);
        bytes.extend(codec::encode(&(
            self.stamp,
            self.age,
            self.personal,
            self.verified,
            self.privacy,
        )));
        bytes
    }

    pub(in crate::store) fn decode(bytes: &Bytes) -> Option<Self> {
        let reader = &mut codec::Reader::new(bytes);
        let signed = Signed::read(reader, bytes).ok()?;
        let (stamp, age, personal, verified) = reader.value().ok()?;
        let credentials = bool::then_some(personal, Credentials::UNKNOWN);
        let privacy: Privacy = reader.value().unwrap_or(Privacy { credentials, is_local: false });
        Some(Self { signed, stamp, age, personal: !privacy.is_public(), verified, privacy })
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Meta {
    pub kept: Kept,
    pub head: Head,
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub freshness: Freshness,
    /// A hit has no need to work this out.
    resumable: OnceLock<bool>,
}

impl Meta {
    /// A head that this node has from the origin. The signature is made when a member asks for it.
    pub(crate) fn sign(
        identity: &Identity,
        mut head: Head,
        age: Duration,
        privacy: Privacy,
    ) -> Self {
        head.age = age.as_secs();
        Self::new(Kept::received(identity.draft(&head), age).within(privacy), head)
    }

    /// The head of content that a digest names, which is made here whoever brings the bytes.
    pub(crate) fn of_content(
        identity: &Identity,
        target: &Target,
        length: Option<u64>,
    ) -> Option<Self> {
        let (key, headers) = (target.key, ResourceClass::fields_of(target.class.digest()?));
        let (version, headers) = (strong_version(&key, &headers)?, fields::to_stored(&headers));
        let head = Head {
            key,
            url: target.name.clone(),
            version,
            length,
            status: 200,
            headers,
            age: 0,
            vary_marker: false,
        };
        Some(Self::sign(identity, head, Duration::ZERO, Privacy::default()))
    }

    /// A head from the disk or from a peer. Its signature is the caller's to check.
    pub(crate) fn read(kept: Kept) -> Option<Self> {
        let head = kept.signed.unverified().ok()?;
        let sound = (200..600).contains(&head.status)
            && head.headers.count() <= MAX_FIELDS
            && head.length.is_none_or(|length| length <= MAX_LENGTH);
        sound.then(|| Self::new(kept, head))
    }

    fn new(kept: Kept, head: Head) -> Self {
        let status = StatusCode::from_u16(head.status).unwrap_or(StatusCode::BAD_GATEWAY);
        let headers = fields::from_stored(&head.headers);
        let (freshness, resumable) = (Freshness::of(status, &headers), OnceLock::new());
        Self { kept, head, status, headers, freshness, resumable }
    }

    /// Whether a later fetch can be known to give the same bytes.
    pub(crate) fn is_resumable(&self) -> bool {
        *self.resumable.get_or_init(|| {
            let Self { head, status, headers, .. } = self;
            *status == StatusCode::OK && strong_version(&head.key, headers) == Some(head.version)
        })
    }

    /// The head for the same bytes after a 304 or a 206, whose fields are in `newer`.
    pub(crate) fn confirmed(
        &self,
        identity: &Identity,
        newer: &HeaderMap,
        age: Duration,
        privacy: Privacy,
    ) -> Self {
        let headers = fields::to_stored(&fields::updated(&self.headers, newer));
        let head = Head { headers, ..self.head.clone() };
        Self::sign(identity, head, age, self.kept.privacy.and(privacy))
    }

    pub(crate) fn with_length(&self, identity: &Identity, length: u64) -> Self {
        let head = Head { length: Some(length), ..self.head.clone() };
        Self::sign(identity, head, self.age(), self.kept.privacy)
    }

    pub(crate) fn with_verified(&self, verified: bool) -> Self {
        Self { kept: Kept { verified, ..self.kept.clone() }, ..self.clone() }
    }

    /// A copy of the head that is old enough that no node uses it without revalidation.
    pub(crate) fn expired(&self) -> Self {
        let Freshness { lifetime, directives } = self.freshness;
        let grace = directives.stale_while_revalidate.unwrap_or_default();
        let age =
            self.age().max(lifetime.saturating_add(grace).saturating_add(Duration::from_secs(1)));
        Self { kept: Kept { age, stamp: Stamp::now(), ..self.kept.clone() }, ..self.clone() }
    }

    /// Whether all chunks are from `url`, whatever its signature. Any client can name any digest for
    /// any URL, so a seal alone does not vouch for a part of content.
    pub(crate) fn is_from(&self, url: &str) -> bool {
        let place = |url| str::split(url, '?').next();
        !self.head.url.ends_with(MIXED)
            && !url.ends_with(MIXED)
            && place(&self.head.url) == place(url)
    }

    pub(crate) fn with_mixed(&self, identity: &Identity, is_mixed: bool) -> Self {
        let url =
            [self.head.url.trim_end_matches(MIXED), if is_mixed { MIXED } else { "" }].concat();
        if url == self.head.url {
            return self.clone();
        }
        Self::sign(identity, Head { url, ..self.head.clone() }, self.age(), self.kept.privacy)
    }

    pub(crate) fn is_named_by_digest(&self) -> bool {
        ResourceClass::digest_in(&self.headers).is_some_and(|digest| digest.key() == self.head.key)
    }

    /// What to ask for to get these bytes, if a digest names them.
    pub(crate) fn as_content(&self) -> Option<Target> {
        let digest =
            ResourceClass::digest_in(&self.headers).filter(|it| it.key() == self.head.key)?;
        Some(Target::parse(&self.head.url).ok()?.known_as(ResourceClass::Content(digest)))
    }

    /// What the body must be, if the URL tells and no digest does.
    fn format(&self) -> Option<Format> {
        Format::of(&self.head.url)
            .filter(|_| self.status == StatusCode::OK && !self.is_named_by_digest())
    }

    /// Whether it is a web page in the place of a file, as an older daemon may have kept from a portal.
    pub(crate) fn is_misplaced_page(&self) -> bool {
        portal::is_page(&self.headers) && self.format().is_some()
    }

    pub(crate) fn cannot_start_with(&self, start: &[u8]) -> bool {
        self.format().is_some_and(|format| format.rules_out(&self.headers, start))
    }

    /// Whether the origin may change it, and can say cheaply that it has not.
    pub(crate) fn is_changeable(&self) -> bool {
        self.validator().is_some() && !self.freshness.directives.immutable
    }

    fn validator(&self) -> Option<&HeaderValue> {
        self.headers.get(header::ETAG).or(self.headers.get(header::LAST_MODIFIED))
    }

    /// Whether a later reply shows a change. With nothing to tell by, the reload of a fresh copy does.
    pub(crate) fn is_superseded_by(&self, new: &Self) -> bool {
        let lengths = self.head.length.zip(new.head.length);
        self.status != new.status
            || self.validator() != new.validator()
            || lengths.is_some_and(|(old, new)| old != new)
            || (self.validator().is_none() && self.age() < self.freshness.lifetime)
    }

    pub(crate) fn age(&self) -> Duration {
        self.kept.age.saturating_add(self.kept.stamp.elapsed())
    }

    /// The head as it may leave this node.
    pub(crate) fn signed_by(&self, identity: &Identity) -> Signed<Head> {
        identity.complete(self.kept.signed.clone())
    }

    pub(crate) fn to_reply(&self, identity: &Identity) -> Reply {
        Reply::Head { head: self.signed_by(identity), age_millis: self.age_millis() }
    }

    pub(crate) fn age_millis(&self) -> u64 {
        self.age().as_millis().try_into().unwrap_or(u64::MAX)
    }

    pub(crate) fn is_confirmed_by(&self, reply: &HeaderMap) -> bool {
        conditional::confirms(reply, &self.headers)
    }

    /// Whether a 206 out of `length` bytes, asked for with our `If-Range`, is part of these bytes.
    pub(crate) fn is_continued_by(&self, reply: &HeaderMap, length: u64) -> bool {
        let same_coding = reply
            .get(header::CONTENT_ENCODING)
            .is_none_or(|coding| self.headers.get(header::CONTENT_ENCODING) == Some(coding));
        self.is_confirmed_by(reply)
            && same_coding
            && length <= MAX_LENGTH
            && self.head.length.is_none_or(|known| known == length)
    }

    /// The share of all requests that the origin says it gets.
    pub(crate) fn popularity(&self) -> Option<f32> {
        let share = fields::text(&self.headers, "coop-popularity")?.parse().ok()?;
        (0.0..=1.0).contains(&share).then_some(share)
    }

    /// Whether chunks under the other head are chunks under this one.
    pub(crate) fn has_same_bytes(&self, other: &Head) -> bool {
        let lengths = self.head.length.zip(other.length);
        (self.head.key, self.head.version) == (other.key, other.version)
            && lengths.is_none_or(|(a, b)| a == b)
    }
}

/// The version that every node will give a reply with these headers, if there is one.
pub(crate) fn strong_version(key: &ObjectKey, headers: &HeaderMap) -> Option<Version> {
    let validator = conditional::strong_validator(headers)?.as_bytes();
    // Some servers give the plain and the compressed form one tag.
    let encoding = headers.get(header::CONTENT_ENCODING).map_or(&[][..], |value| value.as_bytes());
    Some(Version::new(key, &[validator, b"\n", encoding].concat()))
}
