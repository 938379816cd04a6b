//! Small tools that know nothing of caches or meshes.

pub mod codec;

mod budget;
mod random;
mod table;
mod time;

pub use budget::Budget;
pub(crate) use random::Random;
pub use table::Table;
pub use time::Time;

/// A table's name, its size and its bound.
#[cfg(test)]
pub(crate) type Census = (&'static str, usize, usize);
