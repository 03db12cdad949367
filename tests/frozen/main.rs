//! The format is a promise: every build must read, scrub and write to the pools under `v1/` and
//! `features/`, and receive the streams there. `freeze` made them.

#[path = "../mounted/harness/mod.rs"]
#[allow(dead_code, unused_imports, unused_macros, reason = "these tests use a part of it")]
mod harness;
mod layout_pool;
mod listing;
mod reader;
mod thawed;

mod audits;
mod encrypted_pool;
mod feature_pools;
mod scrub_history;
mod streams;
mod upgrades;
mod v1_pools;
