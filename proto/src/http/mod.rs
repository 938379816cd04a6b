//! The rules of HTTP (RFC 9110 and 9111), as functions of headers.

pub mod caching;
pub mod conditional;
pub mod fields;
pub mod host;
pub mod intercept;
pub mod portal;
pub mod range;
pub mod vary;

#[cfg(test)]
mod tests;

pub use caching::{Directives, Freshness, Usability};
