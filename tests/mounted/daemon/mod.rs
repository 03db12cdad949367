//! Starting, controlling, watching and stopping a pool.

mod bad_input;
pub mod booting;
mod breaches;
mod configs;
mod debug_log;
mod lifecycle;
pub mod locking;
pub mod owners;
mod seeing;
mod telling;
