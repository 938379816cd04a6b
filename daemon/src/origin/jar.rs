//! The cookies that one chain of redirects sets. Some servers give a file only to who sends them back.

use std::collections::BTreeMap;

use coopcache_proto::http::fields;
use http::{HeaderMap, Uri, header};

use crate::types::target;

/// The values by server and name. A cookie goes back only to the server that set it.
#[derive(Default)]
pub(super) struct Jar(BTreeMap<(String, String), String>);

impl Jar {
    pub(super) fn take(&mut self, from: &Uri, reply: &HeaderMap) {
        let lines = reply.get_all(header::SET_COOKIE).into_iter();
        for (name, value) in
            lines.filter_map(|line| line.to_str().ok()?.split(';').next()?.split_once('='))
        {
            self.0.insert((target::root_of(from), name.trim().into()), value.into());
        }
    }

    pub(super) fn add_to(&self, url: &Uri, request: &mut HeaderMap) {
        let ours = self.0.iter().filter(|((server, _), _)| *server == target::root_of(url));
        let mut pairs = Vec::from_iter(ours.map(|((_, name), value)| format!("{name}={value}")));
        if !pairs.is_empty() {
            pairs.extend(fields::text(request, header::COOKIE).map(Into::into));
            fields::set(request, header::COOKIE, pairs.join("; "));
        }
    }
}
