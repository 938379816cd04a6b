//! A Hugging Face hub. What `HEAD` tells of a file is stored as a *pointer*: a small index that
//! gives the digest by which the file itself is stored.

use coopcache_proto::caching::{conditional, fields};
use coopcache_proto::registry::Nature;
use coopcache_proto::registry::huggingface::{self, COMMIT, File, HASH, SIZE};
use http::{HeaderMap, StatusCode, header};

use super::Visit;
use crate::failure::Failure;
use crate::front::{Answered, Call};

pub(super) async fn serve(call: &Call, visit: &Visit) -> Result<Answered, Failure> {
    let Some(file) = File::at(&visit.path) else {
        return match huggingface::is_index(&visit.path) {
            true => {
                call.serve(visit.target()?.known_as(Nature::Index), call.fields_for_known_file())
                    .await
            }
            false => call.serve(visit.target()?, call.headers.clone()).await,
        };
    };
    let nature = if file.is_at_a_commit() { Nature::Package } else { Nature::Index };
    let mut headers = call.fields_for_known_file();
    conditional::ask_for_all(&mut headers);
    let (mut reply, verdict) = call
        .serve_whole(visit.target_at(&visit.path)?.known_as(nature).into_pointer(), headers)
        .await?;
    if reply.status() != StatusCode::OK {
        return Ok((reply, verdict));
    }
    let pointer = std::mem::take(reply.headers_mut());
    let (mut reply, verdict) = if call.is_head {
        copy(&pointer, SIZE, reply.headers_mut(), "content-length");
        (reply, verdict)
    } else {
        let nature = huggingface::digest(&pointer).map_or(Nature::Index, Nature::Content);
        call.serve(
            visit.target_at(&file.fixed_path(&pointer))?.known_as(nature),
            call.fields_for_known_file(),
        )
        .await?
    };
    if reply.status().is_success() {
        describe(&pointer, reply.headers_mut());
    }
    Ok((reply, verdict))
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
