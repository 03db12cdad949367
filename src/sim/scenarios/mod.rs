//! Scripted scenarios, for cases that random runs would rarely reach.

mod damage;
mod drives;
mod files;
mod histories;
mod lost_nodes;
mod scrubs;
mod shortages;
mod space;
pub mod support;
mod timers;
