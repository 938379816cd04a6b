//! RPM repositories, and the lists of mirrors that lead to them.

use coopcache_proto::registry::dnf::{self, Listing};
use coopcache_proto::registry::{Digest, IndexReader, ResourceClass, Syntax, path};
use http::Response;

use super::digests::{self, Digests};
use super::links::{beside, folders_above};
use super::{MirrorRequest, Registry, Serving, index, repository};
use crate::cache::RequestContext;
use crate::types::{Answered, Body, Failure, Target, target};

/// A package is looked for in so many folders below its repository's root.
const DEEPEST: usize = 5;

pub(super) struct Dnf(pub Digests);

impl Registry for Dnf {
    fn serve<'a>(&'a self, context: &'a RequestContext, request: &'a MirrorRequest) -> Serving<'a> {
        if dnf::is_list_of_mirrors(&request.path) {
            return Box::pin(serve_list_of_mirrors(context, request));
        }
        let listed = async { self.digest_of(context, &request.target().ok()?).await };
        Box::pin(repository::serve(context, request, listed))
    }
}

async fn serve_list_of_mirrors(
    context: &RequestContext,
    request: &MirrorRequest,
) -> Result<Answered, Failure> {
    // Once a week dnf has itself counted, which would make the list another.
    let parameters = request.query.split('&').filter(|it| !it.starts_with("countme="));
    let list =
        request.target_at(&[&*request.path, &Vec::from_iter(parameters).join("&")].concat())?;
    let fields = index::request_fields(context, None);
    let answered = context.serve_whole(list.known_as(ResourceClass::Index), fields).await?;
    let proxy = target::root_of(&Target::parse(&request.base)?.url);
    let relink = move |line: &[u8]| dnf::relink(line, proxy.trim_end_matches('/'));
    index::rewritten(answered, Some(Syntax::Lines), relink).await
}

/// A file's `repomd.xml`, opened, and its name in that. dnf may have read another server's.
async fn root_above(
    context: &RequestContext,
    wanted: &Target,
) -> Option<(Target, Response<Body>, String)> {
    for round in digests::rounds(context) {
        for (folder, file) in Vec::from_iter(folders_above(&wanted.name).take(DEEPEST)) {
            let root = beside(wanted, &[folder, dnf::ROOT].concat(), ResourceClass::Index)?;
            if let Some(reply) = digests::open(context, &root, round).await {
                return Some((root, reply, path::decoded(file)));
            }
        }
    }
    None
}

impl Dnf {
    async fn digest_of(&self, context: &RequestContext, wanted: &Target) -> Option<Digest> {
        let (root, reply, file) = root_above(context, wanted).await?;
        let (mut reader, mut own, mut primary) = (Listing::default(), None, None);
        let scan = index::scan_all(reply, Syntax::Html, |token| match reader.take(token) {
            Some((name, digest)) if name == file => own = Some(digest),
            Some((name, digest)) if dnf::is_primary(&name) => primary = Some((name, digest)),
            _ => {}
        });
        scan.await.ok()?;
        let Some((name, digest)) = primary.filter(|_| file.ends_with(".rpm")) else { return own };
        let list = &beside(&root, &format!("../{name}"), ResourceClass::Content(digest))?;
        let reply = digests::open(context, list, digests::rounds(context).last()?).await?;
        self.0.look_up((list, reply), Listing::default(), &file).await
    }
}
