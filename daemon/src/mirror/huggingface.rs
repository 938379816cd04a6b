//! A Hugging Face hub. What `HEAD` tells of a file is stored as a *pointer*: a small index that
//! gives the digest by which the file itself is stored.

use coopcache_proto::http::{conditional, fields};
use coopcache_proto::registry::ResourceClass;
use coopcache_proto::registry::huggingface::{self, COMMIT, File, HASH, SIZE};
use http::{HeaderMap, StatusCode, header};

use super::MirrorRequest;
use crate::failure::Failure;
use crate::front::{Answered, RequestContext};

pub(super) async fn serve(
    context: &RequestContext,
    asked: &MirrorRequest,
) -> Result<Answered, Failure> {
    let Some(file) = File::at(&asked.path) else {
        return match huggingface::is_index(&asked.path) {
            true => {
                context
                    .serve(
                        asked.target()?.known_as(ResourceClass::Index),
                        context.fields_for_known_file(),
                    )
                    .await
            }
            false => context.serve(asked.target()?, context.headers.clone()).await,
        };
    };
    let class = if file.is_at_a_commit() { ResourceClass::Package } else { ResourceClass::Index };
    let mut headers = context.fields_for_known_file();
    conditional::ask_for_all(&mut headers);
    let (mut reply, cache_status) = context
        .serve_whole(asked.target_at(&asked.path)?.known_as(class).into_pointer(), headers)
        .await?;
    if reply.status() != StatusCode::OK {
        return Ok((reply, cache_status));
    }
    let pointer = std::mem::take(reply.headers_mut());
    let (mut reply, cache_status) = if context.is_head {
        copy(&pointer, SIZE, reply.headers_mut(), "content-length");
        (reply, cache_status)
    } else {
        let class =
            huggingface::digest(&pointer).map_or(ResourceClass::Index, ResourceClass::Content);
        context
            .serve(
                asked.target_at(&file.fixed_path(&pointer))?.known_as(class),
                context.fields_for_known_file(),
            )
            .await?
    };
    if reply.status().is_success() {
        describe(&pointer, reply.headers_mut());
    }
    Ok((reply, cache_status))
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
