//! `peelfs code`: the workbench. It needs no pool.

mod command;
mod json;
mod report;
mod text;

pub use command::{Command, run};
