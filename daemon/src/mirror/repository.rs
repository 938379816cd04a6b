//! Repositories that are plain files, where a path tells how each is to be cached.

use std::time::Duration;

use coopcache_proto::http::{conditional, fields};
use coopcache_proto::registry::{Digest, MirrorKind, ResourceClass, Treatment};
use http::{StatusCode, header};
use tokio::time::timeout;

use super::digests::WAIT_FOR_INDEX;
use super::{MirrorRequest, Registry, Serving, files, index};
use crate::cache::{RequestContext, unvouched};
use crate::types::{Answered, Failure, Target};

/// pacman gives a server up after 10 s of silence.
const WAIT_FOR_PACMAN: Duration = Duration::from_secs(6);

/// A kind that needs nothing more than [`Treatment`].
pub(super) struct Repository;

impl Registry for Repository {
    fn serve<'a>(&'a self, context: &'a RequestContext, request: &'a MirrorRequest) -> Serving<'a> {
        Box::pin(serve(context, request, async { None }))
    }
}

/// `listed` finds the file's digest, and is awaited only if the file is of a kind that has one.
pub(super) async fn serve(
    context: &RequestContext,
    request: &MirrorRequest,
    listed: impl Future<Output = Option<Digest>>,
) -> Result<Answered, Failure> {
    let (kind, target) = (request.mirror.kind, request.target()?);
    // Only `coopctl setup` has read the tool's settings, and knows that its checks are on.
    let agent = fields::text(&context.headers, header::USER_AGENT).unwrap_or_default();
    let checks = kind.is_checking_client(agent)
        && request.address.as_ref().is_some_and(|address| address.checks_signatures);
    match kind.treatment(&request.path) {
        Treatment::Checked(ResourceClass::Index) if checks && context.needs_digest(&target) => {
            serve_signed(context, target.known_as(ResourceClass::Index)).await
        }
        Treatment::Checked(class) if checks && class != ResourceClass::Index => {
            context.serve_known(target.known_as(class).for_checking_clients()).await
        }
        // Text is worth compressing, and is stored so for every client.
        Treatment::As(class) if kind.is_text(&request.path) => {
            let fields = index::request_fields(context, None);
            let answered = context.serve_whole(target.known_as(class), fields).await?;
            index::rewritten(answered, None, |_| None).await
        }
        Treatment::As(class) | Treatment::Checked(class) => {
            context.serve_known(target.known_as(class)).await
        }
        Treatment::Listed(class) => {
            let patience =
                if kind == MirrorKind::Pacman { WAIT_FOR_PACMAN } else { WAIT_FOR_INDEX };
            match timeout(patience, Box::pin(listed)).await {
                Ok(Some(digest)) => serve_by_digest(context, target, digest).await,
                _ => serve_unlisted(context, target.known_as(class)).await,
            }
        }
    }
}

pub(super) async fn serve_by_digest(
    context: &RequestContext,
    target: Target,
    digest: Digest,
) -> Result<Answered, Failure> {
    let (mut reply, cache_status) =
        context.serve_known(target.known_as(ResourceClass::Content(digest))).await?;
    // The bytes never change, but the name may come to mean others.
    fields::set(reply.headers_mut(), header::CACHE_CONTROL, "no-cache");
    Ok((reply, cache_status))
}

/// A client with an older index wants files that have left the present one, and may still be here.
async fn serve_unlisted(context: &RequestContext, target: Target) -> Result<Answered, Failure> {
    let (name, answered) = (target.name.clone(), files::serve_counting(context, target).await);
    if files::may_be_outdated(&answered)
        && let Some(stored) = context.stored_content(move |url| url == name).await
    {
        return context.serve_known(stored).await;
    }
    answered
}

/// Serves a signed index of which no trusted copy is here. The client checks it, so any member's will
/// do, if the origin confirms it or cannot be reached.
pub(super) async fn serve_signed(
    context: &RequestContext,
    index: Target,
) -> Result<Answered, Failure> {
    let copy = unvouched(&index);
    let is_first = !context.has_whole(copy.key);
    let taken = context.take_unvouched(&index).await;
    if !context.has_whole(copy.key) {
        return context.serve_known(index).await;
    }
    // A client that has been given a copy and asks for all of it again may have rejected that. So only
    // the first time is the origin asked about the copy, and a forgery lasts for one update.
    let (mut hasty, mut asks_about_it) = (context.clone(), false);
    hasty.is_dispensable = true;
    if let Some(fields) = taken.filter(|_| is_first) {
        conditional::ask_for_all(&mut hasty.headers);
        asks_about_it = conditional::ask_if_changed(&fields, &mut hasty.headers);
    }
    match hasty.serve_known(index.clone()).await {
        Ok((reply, _)) if asks_about_it && reply.status() == StatusCode::NOT_MODIFIED => {}
        Ok((reply, _)) if reply.status().is_server_error() => {}
        Err(failure) if failure.is_outage() => {}
        answered => return answered,
    }
    if context.has_whole(index.key) {
        return context.serve_known(index).await;
    }
    let mut headers = context.fields_for_known_file();
    fields::set(&mut headers, header::CACHE_CONTROL, "only-if-cached, max-stale");
    context.serve(copy, headers).await
}
