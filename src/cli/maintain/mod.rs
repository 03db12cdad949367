//! The commands that ask the pool for some work, and tell how it went.

mod command;
mod drive;
pub mod familiar;
mod interrupt;
mod job;
mod outcome;
mod recode;
mod upgrade;

pub use command::{run, scrub_as_json};
pub use drive::{DriveCommand, cache_drive, drive_name};
pub use job::JobCommand;
pub use outcome::summary;
pub use recode::RecodeArgs;
pub use upgrade::upgrade;
