//! Mirrors: a registry under a path of the HTTP port. A kind turns a client's request into requests
//! to the cache, and leads the links in their replies back here.

mod apt;
mod apt_files;
mod apt_lists;
mod apt_patches;
mod cargo;
mod conda;
mod cookies;
mod digests;
mod dnf;
mod explain;
mod files;
mod huggingface;
mod index;
mod kind;
mod links;
mod manifests;
mod npm;
mod oci;
mod pacman;
mod plain;
mod pypi;
mod repository;
mod services;
mod table;
mod tokens;
mod upgrades;

#[cfg(test)]
mod tests;

use std::sync::Arc;

use coopcache_proto::http::fields;
use coopcache_proto::registry::MirrorAddress;
use http::{HeaderMap, StatusCode, header};
use kind::{Registry, Serving};
pub(crate) use plain::{is_repository_file, serve_repository_file};
pub(crate) use services::ServiceRequest;
pub(crate) use table::{DOCKER, Mirrors};
pub(crate) use upgrades::Upgrades;

use crate::cache::RequestContext;
use crate::types::{Answered, Failure, Mirror, Target, target};

/// A request's place in a mirror.
#[derive(Clone)]
pub(crate) struct MirrorRequest {
    pub mirror: Arc<Mirror>,
    registry: Arc<dyn Registry>,
    /// The mirror's URL as this client knows it.
    base: String,
    /// The path below `base`, still percent-encoded.
    path: String,
    /// The query with its `?`, or an empty string.
    query: String,
    cookies: Arc<cookies::CommonCookies>,
    /// The path's start, if it spells the upstream out.
    address: Option<MirrorAddress>,
    /// What else the path may mean.
    otherwise: Option<Box<Self>>,
}

impl MirrorRequest {
    /// The upstream's URL for the same path and query.
    pub(crate) fn target(&self) -> Result<Target, Failure> {
        self.target_at(&[&*self.path, &self.query].concat())
    }

    fn target_at(&self, path: &str) -> Result<Target, Failure> {
        let target = Target::under(&self.mirror.upstream, path)?;
        Ok(Target { mirror: Some(self.mirror.clone()), ..target })
    }

    pub(crate) async fn serve(&self, context: &RequestContext) -> Result<Answered, Failure> {
        let answered = self.serve_as_meant(context).await;
        if let Some(other) =
            self.otherwise.as_ref().filter(|_| files::status_of(&answered).as_u16() >= 400)
            && let Ok(instead) = Box::pin(other.serve_as_meant(context)).await
            && instead.0.status().as_u16() < 400
        {
            return Ok(instead);
        }
        answered.or_else(|failure| explain::to_tool(failure, &context.headers))
    }

    async fn serve_as_meant(&self, context: &RequestContext) -> Result<Answered, Failure> {
        let may_be_public = context.is_personal()
            && !self.registry.is_web_site()
            && self.cookies.are_all_of(&context.headers);
        let (mut reply, cache_status) = match may_be_public {
            true => {
                Box::pin(
                    context
                        .as_anyone_first(|it| async move { self.serve_noting_cookies(&it).await }),
                )
                .await?
            }
            false => self.serve_noting_cookies(context).await?,
        };
        self.lead_back(reply.status(), reply.headers_mut());
        Ok((reply, cache_status))
    }

    async fn serve_noting_cookies(&self, context: &RequestContext) -> Result<Answered, Failure> {
        let answered = self.registry.serve(context, self).await?;
        if !context.is_personal() {
            self.cookies.note(answered.0.headers());
        }
        Ok(answered)
    }

    /// Rewrites the fields of a reply that refer to the upstream, so that they refer to the mirror.
    pub(crate) fn lead_back(&self, status: StatusCode, headers: &mut HeaderMap) {
        // A path may name any server, whose pages must not run as the daemon's own.
        if !self.registry.is_web_site() {
            fields::set(headers, header::CONTENT_SECURITY_POLICY, "sandbox");
        }
        let own = |reference: &str| {
            let url = target::resolve(&self.target().ok()?.url, reference)?;
            let own = self.mirror.path_of(&url).map(|rest| format!("{}{rest}", self.base));
            Some(own.unwrap_or_else(|| url.to_string()))
        };
        let location = fields::text(headers, header::LOCATION).filter(|_| status != StatusCode::OK);
        if let Some(location) = location.and_then(own) {
            fields::set(headers, header::LOCATION, location);
        }
        let next_page =
            fields::text(headers, header::LINK).filter(|_| !self.registry.is_web_site());
        if let Some((reference, rest)) =
            next_page.and_then(|link| link.strip_prefix('<')?.split_once('>'))
            && let Some(link) = own(reference).map(|url| format!("<{url}>{rest}"))
        {
            fields::set(headers, header::LINK, link);
        }
        // All mirrors are one host to a client, so a cookie is kept to the one that set it.
        if let header::Entry::Occupied(mut cookies) = headers.entry(header::SET_COOKIE)
            && self.mirror.path != "/"
        {
            for cookie in cookies.iter_mut() {
                let confined =
                    [cookie.as_bytes(), b"; Path=", self.mirror.path.as_bytes()].concat();
                *cookie = confined.try_into().unwrap_or_else(|_| cookie.clone());
            }
        }
    }
}
