//! `peelfs status`, for people, scripts and Prometheus.

mod advice;
mod command;
#[cfg(test)]
mod example;
mod prometheus;
pub mod table;

pub use command::{Args, run};
