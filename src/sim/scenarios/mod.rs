//! Scripted scenarios, for cases that random runs would rarely reach.

mod compression;
mod damage;
mod drives;
mod encryption;
mod files;
mod histories;
mod large_pools;
mod lost_nodes;
mod media;
mod old_copies;
mod order;
mod scrubs;
mod shortages;
mod snapshots;
mod space;
pub mod support;
mod timers;
