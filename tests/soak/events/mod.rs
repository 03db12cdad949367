//! What happens to the pool under its load: faults, jobs and kills.
//!
//! Every event starts and ends with a healthy pool, and harms no more drives than the pool
//! tolerates. So any loss is a fault of peelfs.

mod director;
mod event;
mod faults;
mod jobs;

pub use director::{DRIVES, Director, FIRST_MEMBERS, FIRST_TOLERANCE};
pub use event::Event;
