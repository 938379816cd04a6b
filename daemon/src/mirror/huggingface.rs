//! A Hugging Face hub. What `HEAD` tells of a file is stored as a *pointer*: a small index that
//! gives the digest by which the file itself is stored.

use std::sync::Arc;

use coopcache_proto::http::{conditional, fields};
use coopcache_proto::registry::ResourceClass;
use coopcache_proto::registry::huggingface::{self, COMMIT, File, HASH, SIZE};
use futures_util::future::BoxFuture;
use http::{HeaderMap, Method, Response, StatusCode, header};

use super::{MirrorRequest, Registry, Serving};
use crate::cache::RequestContext;
use crate::origin::{self, Dialect, Hop};
use crate::types::{Answered, Body, Failure, body};

pub(super) struct Huggingface;

impl Registry for Huggingface {
    fn serve<'a>(&'a self, context: &'a RequestContext, request: &'a MirrorRequest) -> Serving<'a> {
        Box::pin(serve(context, request))
    }
}

async fn serve(context: &RequestContext, request: &MirrorRequest) -> Result<Answered, Failure> {
    let Some(file) = File::at(&request.path) else {
        let target = request.target()?;
        return match huggingface::is_index(&request.path) {
            true => context.serve_known(target.known_as(ResourceClass::Index)).await,
            false => context.serve(target, context.headers.clone()).await,
        };
    };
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
                // The first server that names a commit decides it.
                if !hop.kept.contains_key(COMMIT) {
                    copy(reply.headers(), COMMIT, hop.kept, COMMIT);
                }
                if let Some(mut pointer) = huggingface::pointer(reply.headers(), redirects) {
                    copy(hop.kept, COMMIT, &mut pointer, COMMIT);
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
