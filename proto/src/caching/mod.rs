//! The rules of HTTP for a shared cache (RFC 9110 and 9111), as functions of headers.

pub mod conditional;
pub mod fields;
pub mod range;
pub mod vary;

mod directives;
mod freshness;
mod storable;

#[cfg(test)]
mod tests;

pub use directives::Directives;
pub use freshness::{Freshness, Usability, initial_age, limit_lifetime};
pub use storable::{has_credentials, may_answer_authorized, may_store};
