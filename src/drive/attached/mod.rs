//! A drive that is in use: its two I/O queues, its condition, its counters and its free space.

mod ballast;
mod drive;
mod estimate;
mod managed;
mod status;
#[cfg(test)]
mod tests;

pub use ballast::{BALLAST_PIECES, Refill, ballast_files};
pub use drive::Drive;
pub use status::{Condition, DriveCounters};
