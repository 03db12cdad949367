//! `peelfs status`, for people, scripts and Prometheus.

mod advice;
mod command;
#[cfg(test)]
mod example;
mod prometheus;
mod screen;
pub mod table;
mod watch;

pub use command::{Args, run};
