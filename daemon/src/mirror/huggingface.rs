//! A Hugging Face hub. What `HEAD` tells of a file is stored as a *pointer*: a small index that
//! gives the digest by which the file itself is stored.

use std::sync::Arc;

use coopcache_proto::http::{conditional, fields};
use coopcache_proto::registry::ResourceClass;
use coopcache_proto::registry::huggingface::{self, COMMIT, File, HASH, SIZE};
use futures_util::future::BoxFuture;
use http::{HeaderMap, Method, Response, StatusCode, header};

use super::{MirrorRequest, Registry, Serving, index};
use crate::cache::RequestContext;
use crate::metrics::Bypass;
use crate::origin::{self, Dialect, Hop};
use crate::types::{Answered, Body, Failure, body};

pub(super) struct Huggingface;

impl Registry for Huggingface {
    fn serve<'a>(&'a self, context: &'a RequestContext, request: &'a MirrorRequest) -> Serving<'a> {
        Box::pin(async move {
            match File::at(&request.path) {
                // A public file is the same whoever asks.
                Some(file) => {
                    let file = &file;
                    context
                        .as_anyone_first(|it| async move { serve_file(&it, request, file).await })
                        .await
                }
                None => serve_other(context, request).await,
            }
        })
    }
}

async fn serve_other(
    context: &RequestContext,
    request: &MirrorRequest,
) -> Result<Answered, Failure> {
    let target = request.target()?;
    if huggingface::is_tree(&request.path) {
        let answered = context
            .serve_whole(
                target.known_as(ResourceClass::Index),
                index::request_fields(context, None),
            )
            .await?;
        return index::rewritten(answered, Some(huggingface::TREE), huggingface::without_xet).await;
    }
    if huggingface::begins_xet_download(&request.path) {
        context.note_bypass(Bypass::Xet, &target.url);
    }
    match huggingface::is_index(&request.path) {
        true => context.serve_known(target.known_as(ResourceClass::Index)).await,
        false => context.serve(target, context.headers.clone()).await,
    }
}

async fn serve_file(
    context: &RequestContext,
    request: &MirrorRequest,
    file: &File<'_>,
) -> Result<Answered, Failure> {
    let class = if file.is_at_a_commit() { ResourceClass::Package } else { ResourceClass::Index };
    let mut headers = context.fields_for_known_file();
    conditional::ask_for_all(&mut headers);
    let target = request.target_at(&request.path)?.known_as(class).with_fragment("pointer");
    let (mut reply, mut cache_status) =
        context.speaking(Arc::new(AsPointer)).serve_whole(target, headers).await?;
    if reply.status() != StatusCode::OK {
        return Ok((reply, cache_status));
    }
    let pointer = std::mem::take(reply.headers_mut());
    if context.is_head {
        copy(&pointer, SIZE, reply.headers_mut(), "content-length");
    } else {
        let class =
            huggingface::digest(&pointer).map_or(ResourceClass::Index, ResourceClass::Content);
        let target = request.target_at(&file.fixed_path(&pointer))?.known_as(class);
        (reply, cache_status) = context.serve_known(target).await?;
    }
    if reply.status().is_success() {
        describe(&pointer, reply.headers_mut());
    }
    Ok((reply, cache_status))
}

/// This dialect sends a `HEAD`, and turns the answer into a pointer: a reply with no body.
struct AsPointer;

impl Dialect for AsPointer {
    fn exchange<'a>(&'a self, hop: Hop<'a>) -> BoxFuture<'a, Result<Response<Body>, Failure>> {
        Box::pin(async move {
            let mut reply = hop.send(Method::HEAD, hop.url, hop.headers.clone()).await?;
            let redirects = origin::redirect_in(&reply, hop.url).is_some();
            if redirects || reply.status() == StatusCode::OK {
                // The first server that names a commit or a hash decides it. Storage has tags of its own.
                for name in [COMMIT, HASH] {
                    if !hop.kept.contains_key(name) {
                        copy(reply.headers(), name, hop.kept, name);
                    }
                }
                if let Some(mut pointer) = huggingface::pointer(reply.headers(), redirects) {
                    pointer.extend(hop.kept.clone());
                    reply = Response::new(body::full(""));
                    *reply.headers_mut() = pointer;
                }
            }
            reply.headers_mut().insert(header::CONTENT_LENGTH, 0.into());
            Ok(reply)
        })
    }
}

fn copy(pointer: &HeaderMap, from: &str, reply: &mut HeaderMap, to: &'static str) {
    if let Some(value) = pointer.get(from) {
        reply.insert(to, value.clone());
    }
}

fn describe(pointer: &HeaderMap, reply: &mut HeaderMap) {
    for (from, to) in [(COMMIT, COMMIT), (SIZE, SIZE), (HASH, HASH), (HASH, "etag")] {
        copy(pointer, from, reply, to);
    }
    // A branch moves on, though the file that it led to never changes.
    fields::set(reply, header::CACHE_CONTROL, "no-cache");
}
