//! Reading the files of an apt repository: its `Release`, and those that it lists.

use coopcache_proto::registry::apt::{self, PackageList};
use coopcache_proto::registry::{Digest, ResourceClass, Syntax, path};
use http::StatusCode;
use http_body_util::BodyExt;

use super::digests::Table;
use super::index;
use super::links::{beside, folders_above};
use crate::cache::{Recency, RequestContext, unvouched};
use crate::types::{Failure, Target};

/// Gives `take` each file and digest in a folder's `Release`.
/// Only one that a client has asked for is read.
pub(super) async fn read_release(
    context: &RequestContext,
    other: &Target,
    folder: &str,
    recency: Recency,
    mut take: impl FnMut(&str, Digest),
) {
    for name in apt::RELEASES {
        let Some(release) = beside(other, &format!("{folder}{name}"), ResourceClass::Index) else {
            continue;
        };
        let (release, recency) = match context.has_whole(release.key) {
            false if context.checks_signatures => (unvouched(&release), Recency::Any),
            _ => (release, recency),
        };
        if context.has_whole(release.key)
            && let Ok(reply) =
                context.consult(release, context.fields_for_known_file(), recency).await
            && reply.status() == StatusCode::OK
        {
            let take_line = |line: &[u8]| {
                apt::release_line(line).into_iter().for_each(|(file, digest)| take(file, digest))
            };
            // A file that is not found in a broken `Release` is fetched by its URL instead.
            let _ = index::scan(reply, Syntax::Lines, take_line).await;
            return;
        }
    }
}

pub(super) async fn digest_in_release(context: &RequestContext, index: &Target) -> Option<Digest> {
    for (folder, rest) in folders_above(&index.name) {
        let (wanted, mut found) = (path::decoded(rest), None);
        read_release(context, index, folder, Recency::Recent, |file, digest| {
            found = found.take().or((file == wanted).then_some(digest))
        })
        .await;
        if found.is_some() {
            return found;
        }
    }
    None
}

/// Has an object stored from the first of its places that gives it.
pub(super) async fn fetch_any(context: &RequestContext, places: &[Target]) -> Option<()> {
    for target in places {
        if fetch(context, target.clone()).await.is_some() {
            return Some(());
        }
    }
    None
}

/// Has an object stored. Returns `None` if it did not come whole.
pub(super) async fn fetch(context: &RequestContext, target: Target) -> Option<()> {
    let reply = context.consult(target, context.fields_for_known_file(), Recency::Any).await.ok();
    let mut body = reply.filter(|reply| reply.status() == StatusCode::OK)?.into_body();
    while let Some(frame) = body.frame().await {
        frame.ok()?;
    }
    Some(())
}

/// Gives `take` each line of a file, unpacked.
pub(super) async fn read_lines(
    context: &RequestContext,
    target: Target,
    take: impl FnMut(&[u8]),
) -> Result<(), Failure> {
    let reply = context.consult(target, context.fields_for_known_file(), Recency::Any).await?;
    match reply.status() {
        StatusCode::OK => index::scan(reply, Syntax::Lines, take).await,
        status => Err(Failure::Unavailable(status)),
    }
}

/// A package list, while it is being read.
pub(super) struct ReadList(PackageList, Table);

impl ReadList {
    pub(super) fn new() -> Self {
        Self(PackageList::default(), Table::new())
    }

    pub(super) fn take_line(&mut self, line: &[u8]) {
        self.1.add(self.0.take_line(line));
    }

    pub(super) fn finish(mut self) -> Result<Table, Failure> {
        self.take_line(b"");
        self.1.finish()
    }
}
