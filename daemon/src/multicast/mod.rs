//! One multicast for all the neighbours that want an object.
//!
//! Readers ask for chunks over their own connections as ever, and add that they are listening. The
//! holder answers either with the chunk, or that it has been multicast.

mod bystander;
mod listen;
mod sender;

use std::collections::HashMap;
use std::sync::Weak;

use coopcache_proto::object::Version;
use coopcache_proto::{InterfaceId, Name, ObjectKey};
pub(crate) use listen::{MulticastReceiver, listen};
use parking_lot::Mutex;
pub(crate) use sender::Subscription;

#[derive(Default)]
pub(crate) struct Multicasts {
    groups: Mutex<HashMap<(ObjectKey, Version, InterfaceId), Weak<sender::MulticastGroup>>>,
    /// Held while a chunk is sent, so that all casts together keep to the radio's rate.
    air: tokio::sync::Mutex<()>,
    receivers: Mutex<Vec<(Name, Weak<MulticastReceiver>)>>,
}
