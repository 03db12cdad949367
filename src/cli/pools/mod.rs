//! Finding the pool that a command is meant for, and listing the mounted ones.

pub mod argument;
mod choice;
pub mod list;

pub use choice::Choice;
