//! What a shared cache may store, and for how long (RFC 9111).

mod directives;
mod freshness;
mod storable;

pub use directives::Directives;
pub use freshness::{Freshness, Usability, initial_age, limit_lifetime, redirect_lifetime};
pub use storable::{has_credentials, may_answer_authorized, may_store};
