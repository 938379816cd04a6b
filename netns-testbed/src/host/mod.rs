//! The machine that a testbed runs on: its namespaces, modules and tools.

pub(crate) mod janitor;
pub(crate) mod kernel;
pub(crate) mod namespace;
pub(crate) mod tool;
pub(crate) mod turn;
