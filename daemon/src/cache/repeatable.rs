//! Telling which replies the microcache may repeat.

use std::sync::{Arc, Weak};
use std::time::Duration;

use coopcache_proto::Time;
use coopcache_proto::registry::ResourceClass;
use http::StatusCode;

use super::CacheRequest;
use crate::store::{Meta, Object};
use crate::sys::clock;

const SECOND: Duration = Duration::from_secs(1);

/// Below this many hits a second, moving a socket to the microcache costs more than it saves.
const HOT: u32 = 4;

/// An extension that marks a reply which the microcache may repeat.
#[derive(Clone)]
pub(crate) struct Repeatable {
    pub request: Arc<CacheRequest>,
    object: Weak<Object>,
    meta: Weak<Meta>,
    pub length: u64,
    pub until: Time,
}

impl Repeatable {
    /// Judges a fresh hit with the whole body. It must be called before the reply's `Age` is set.
    pub(crate) fn of(
        request: &Arc<CacheRequest>,
        object: &Arc<Object>,
        meta: &Arc<Meta>,
    ) -> Option<Self> {
        let (now, age) = (clock::now(), meta.age());
        let is_hot = object.look(|it| {
            it.hits = if now - it.hits.0 < SECOND { (it.hits.0, it.hits.1 + 1) } else { (now, 1) };
            it.hits.1 >= HOT && it.is_whole_on_disk()
        });
        // What a registry's file means depends on other objects too.
        let is_plain =
            request.target.class == ResourceClass::Ordinary && meta.status == StatusCode::OK;
        let until = now + (SECOND - Duration::from_nanos(age.subsec_nanos().into()));
        let length = meta.head.length.filter(|&length| {
            length > 0 && is_hot && is_plain && age + SECOND < meta.freshness.lifetime
        })?;
        let is_particular =
            request.directives.max_age.is_some() || request.directives.min_fresh.is_some();
        (!is_particular).then(|| Self {
            request: request.clone(),
            object: Arc::downgrade(object),
            meta: Arc::downgrade(meta),
            length,
            until,
        })
    }

    /// The object, unless it has changed or gone.
    pub(crate) fn object(&self) -> Option<Arc<Object>> {
        let is_same = |object: &Arc<Object>| {
            object.look(|it| {
                it.storing && it.is_whole_on_disk() && Arc::as_ptr(&it.meta) == self.meta.as_ptr()
            })
        };
        self.object.upgrade().filter(|object| clock::now() < self.until && is_same(object))
    }
}
