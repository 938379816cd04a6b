//! One multicast for all the neighbours that want an object.
//!
//! Readers ask for chunks over their own connections as ever, and add that they are listening. The
//! holder answers either with the chunk, or that it has been multicast.

mod audience;
mod bystander;
mod listen;

use std::collections::HashMap;
use std::sync::Weak;

pub(crate) use audience::Seat;
use coopcache_proto::content::Version;
use coopcache_proto::{InterfaceId, Name, ObjectKey};
pub(crate) use listen::{Ear, listen};
use parking_lot::Mutex;

#[derive(Default)]
pub(crate) struct Casts {
    audiences: Mutex<HashMap<(ObjectKey, Version, InterfaceId), Weak<audience::Audience>>>,
    /// Held while a chunk is sent, so that all casts together keep to the radio's rate.
    air: tokio::sync::Mutex<()>,
    ears: Mutex<Vec<(Name, Weak<Ear>)>>,
}
