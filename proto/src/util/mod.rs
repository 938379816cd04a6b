//! Small tools that know nothing of caches or meshes.

pub mod codec;

mod budget;
mod random;
mod time;

pub use budget::Budget;
pub(crate) use random::Random;
pub use time::Time;
