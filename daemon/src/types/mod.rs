//! The values that all layers pass to each other.
pub(crate) mod body;
mod cache_status;
mod failure;
pub(crate) mod reach;
pub(crate) mod target;
pub(crate) mod unpack;

pub(crate) use body::{Body, FileSpan, Piece};
pub(crate) use cache_status::{Answered, CacheStatus, Miss, Via};
pub(crate) use failure::{Failure, GatewayRefusal};
pub(crate) use reach::Client;
pub(crate) use target::{Mirror, Target};
