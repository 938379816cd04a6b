//! The files of download services, which a rule knows under any of their URLs.

use coopcache_proto::registry::{ResourceClass, ServiceFile};
use http::{HeaderName, header};

use super::files;
use crate::cache::RequestContext;
use crate::config::Config;
use crate::types::{Answered, Failure, Target};

/// Each host has validators of its own, and all of them mean the same bytes.
const CONDITIONS: [HeaderName; 5] = [
    header::IF_MATCH,
    header::IF_MODIFIED_SINCE,
    header::IF_NONE_MATCH,
    header::IF_RANGE,
    header::IF_UNMODIFIED_SINCE,
];

pub(crate) struct ServiceRequest {
    /// What the client has asked for.
    pub asked: Target,
    pub file: Target,
}

impl ServiceRequest {
    pub(crate) fn of(config: &Config, asked: &Target) -> Option<Self> {
        let (service, ServiceFile { name, at_host, digest }) =
            config.services.file_at(&asked.url)?;
        let source = at_host.map_or_else(|| Ok(asked.clone()), |url| Target::parse(&url)).ok()?;
        let class = digest.map_or(ResourceClass::Fixed, ResourceClass::Content);
        let file = Target { name, is_verified_by_client: service.client_verifies, ..source };
        Some(Self { asked: asked.clone(), file: file.known_as(class) })
    }

    /// Whether the client called an address, and named the file's host in its query.
    pub(crate) fn has_bare_address(&self) -> bool {
        self.asked.url != self.file.url
    }

    pub(crate) async fn serve(&self, context: &RequestContext) -> Result<Answered, Failure> {
        let has_bare_address = self.has_bare_address();
        let mut for_file = context.clone();
        for_file.is_dispensable |= has_bare_address;
        for name in CONDITIONS {
            for_file.headers.remove(name);
        }
        let serve = |context: RequestContext| async move {
            context.serve(self.file.clone(), context.fields_for_known_file()).await
        };
        let answered = for_file.as_anyone_first(serve).await;
        if has_bare_address && files::status_of(&answered).as_u16() >= 400 {
            return context.serve(self.asked.clone(), context.headers.clone()).await;
        }
        answered
    }
}
