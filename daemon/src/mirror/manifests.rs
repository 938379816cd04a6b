//! A container registry's manifests. One that a tag names is stored under the tag and under its
//! digest, and is confirmed by `HEAD`, which counts against no limit on pulls.

use std::sync::Arc;

use bytes::Bytes;
use coopcache_proto::http::{caching, fields};
use coopcache_proto::registry::{Algorithm, Digest, ResourceClass, oci};
use futures_util::future::BoxFuture;
use http::{HeaderMap, HeaderName, Method, Response, StatusCode, header};

use super::index;
use super::tokens::Tokens;
use crate::cache::{Checksum, Recency, RequestContext, reply};
use crate::origin::{self, Dialect, Hop};
use crate::sys::{MEMORY, budget};
use crate::types::{Answered, Body, Client, Failure, Target, body};

pub(super) const CONTENT_DIGEST: HeaderName = HeaderName::from_static("docker-content-digest");

fn sha256(manifest: &[u8]) -> Option<Digest> {
    let mut checksum = Checksum::new(Algorithm::Sha256);
    checksum.update(manifest);
    checksum.digest()
}

fn digest_in(reply: &HeaderMap) -> Option<Digest> {
    fields::text(reply, CONTENT_DIGEST)?.parse().ok()
}

/// Takes the body out of a reply.
async fn read(reply: &mut Response<Body>) -> Result<Bytes, Failure> {
    let length = fields::content_length(reply.headers())
        .map_or(oci::MAX_MANIFEST, |it| it.min(oci::MAX_MANIFEST as u64) as usize);
    let _room = MEMORY.draw(length).await?;
    Ok(budget::counted(
        body::collect(std::mem::replace(reply.body_mut(), body::full("")), oci::MAX_MANIFEST)
            .await?,
    ))
}

/// Puts a manifest back. Clients resolve a tag with `HEAD`, and need its type, digest and length from that.
fn describe(reply: &mut Response<Body>, manifest: Bytes, named: Option<&Digest>) {
    let headers = reply.headers_mut();
    let has_type = fields::text(headers, header::CONTENT_TYPE)
        .is_some_and(|it| it.starts_with("application/vnd."));
    if let Some(media_type) = oci::media_type(&manifest).filter(|_| !has_type) {
        fields::set(headers, header::CONTENT_TYPE, media_type);
    }
    if let Some(digest) =
        named.cloned().or_else(|| digest_in(headers)).or_else(|| sha256(&manifest))
    {
        fields::set(headers, CONTENT_DIGEST, digest.to_string());
    }
    headers.insert(header::CONTENT_LENGTH, manifest.len().into());
    *reply.body_mut() = body::full(manifest);
}

fn request_fields(context: &RequestContext) -> HeaderMap {
    let mut headers = context.fields_for_known_file();
    headers.remove(header::RANGE);
    fields::set(&mut headers, header::ACCEPT, oci::accept(&context.headers));
    headers
}

pub(super) async fn by_digest(
    context: &RequestContext,
    target: &Target,
) -> Result<Answered, Failure> {
    let (mut reply, cache_status) =
        context.serve_whole(target.clone(), request_fields(context)).await?;
    if reply.status() == StatusCode::OK {
        let manifest = read(&mut reply).await?;
        describe(&mut reply, manifest, target.class.digest());
    }
    Ok((reply, cache_status))
}

pub(super) async fn by_tag(
    context: &RequestContext,
    tokens: &Arc<Tokens>,
    target: Target,
) -> Result<Answered, Failure> {
    // What credentials fetch is not stored, so nothing would be gained by a `GET`.
    if context.is_head && context.headers.contains_key(header::AUTHORIZATION) {
        return context
            .serve(target.known_as(ResourceClass::Ordinary), context.headers.clone())
            .await;
    }
    let (mut reply, cache_status) = context
        .speaking(Arc::new(Tags(tokens.clone())))
        .serve_whole(target.clone(), request_fields(context))
        .await?;
    if reply.status() != StatusCode::OK {
        return Ok((reply, cache_status));
    }
    let manifest = read(&mut reply).await?;
    let is_local = !Client::Lan.may_name(target.url.host().unwrap_or_default());
    let may_keep = !is_local
        && !context.is_personal()
        && caching::may_store(&context.headers, reply.status(), reply.headers());
    if let Some(digest) = sha256(&manifest).filter(|it| may_keep && !context.has_whole(it.key())) {
        keep(context, &target, digest, manifest.clone()).await;
    }
    describe(&mut reply, manifest, None);
    Ok((reply, cache_status))
}

/// Stores a manifest under its digest, as if it had been fetched by that.
async fn keep(
    context: &RequestContext,
    tag: &Target,
    digest: Digest,
    manifest: Bytes,
) -> Option<()> {
    let target = Target {
        mirror: tag.mirror.clone(),
        ..Target::referred(&tag.url, &format!("./{digest}"))?
    };
    let context = context.speaking(Arc::new(AtHand(manifest)));
    let reply = context
        .consult(target.known_as(ResourceClass::Content(digest)), HeaderMap::new(), Recency::Any)
        .await;
    read(&mut reply.ok()?).await.ok().map(drop)
}

/// This dialect answers with bytes that are here already.
struct AtHand(Bytes);

impl Dialect for AtHand {
    fn exchange<'a>(&'a self, _: Hop<'a>) -> BoxFuture<'a, Result<Response<Body>, Failure>> {
        let mut reply = Response::new(body::full(self.0.clone()));
        reply.headers_mut().insert(header::CONTENT_LENGTH, self.0.len().into());
        Box::pin(async { Ok(reply) })
    }
}

/// This dialect makes a manifest's digest its entity tag, and revalidates that by `HEAD`.
struct Tags(Arc<Tokens>);

impl Tags {
    async fn confirm(&self, hop: &Hop<'_>) -> Result<Option<Response<Body>>, Failure> {
        let Some(known) = fields::text(&hop.headers, header::IF_NONE_MATCH) else {
            return Ok(None);
        };
        let mut reply = self.0.send(hop, Method::HEAD).await?;
        let status = reply.status();
        if status == StatusCode::NOT_MODIFIED
            || (status == StatusCode::OK
                && digest_in(reply.headers()).is_some_and(|it| known.contains(&it.to_string())))
        {
            *reply.status_mut() = StatusCode::NOT_MODIFIED;
            [header::ETAG, header::CONTENT_TYPE]
                .into_iter()
                .for_each(|name| _ = reply.headers_mut().remove(name));
        } else if !matches!(status.as_u16(), 429 | 502..=504)
            && origin::redirect_in(&reply, hop.url).is_none()
        {
            return Ok(None);
        }
        reply.headers_mut().remove(header::CONTENT_LENGTH);
        Ok(Some(reply))
    }
}

impl Dialect for Tags {
    fn exchange<'a>(&'a self, hop: Hop<'a>) -> BoxFuture<'a, Result<Response<Body>, Failure>> {
        Box::pin(async move {
            if let Some(reply) = self.confirm(&hop).await? {
                return Ok(reply);
            }
            let reply = self.0.send(&hop, Method::GET).await?;
            if reply.status() != StatusCode::OK {
                return Ok(reply);
            }
            let mut reply = index::unpacked(reply).await?;
            let manifest = read(&mut reply).await?;
            if oci::media_type(&manifest).is_none() {
                return Ok(reply::failure(&Failure::Upstream("it is no manifest".into())).0);
            }
            describe(&mut reply, manifest, None);
            let tag = digest_in(reply.headers()).map(|digest| format!("\"{digest}\""));
            fields::set(reply.headers_mut(), header::ETAG, tag.unwrap_or_default());
            reply.headers_mut().remove(header::LAST_MODIFIED);
            Ok(reply)
        })
    }
}
