//! Making a new file out of an old one and the bytes that differ.

mod kin;
pub mod pdiff;
mod recipe;
pub mod zip;

#[cfg(test)]
mod tests;

pub use kin::Kin;
pub use recipe::{Ingredient, Pacing, Recipe, Step};
