//! What stands for the advert in a build without mDNS.

use std::net::SocketAddr;
use std::sync::Arc;

use coopcache_proto::NodeId;

use crate::config::Config;

pub(crate) enum Advert {}

impl Advert {
    pub(crate) fn start(_: Arc<Config>, _: SocketAddr, _: NodeId) -> Option<Self> {
        None
    }
}
