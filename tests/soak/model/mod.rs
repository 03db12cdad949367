//! What the files must hold, while the pool runs and after its daemon is killed.
//!
//! The files are divided into workspaces. Only one thread changes each, so its changes have one
//! order, and its history is a list of states. A clock that all threads share says how the changes
//! of different workspaces lie in time, and which of them an `fsync` has made durable.

mod change;
mod content;
mod history;
mod state;
#[cfg(test)]
mod tests;
mod workspace;

pub use change::{Change, Method, Name, Write};
pub use content::{Content, KIB, MIB, noise};
pub use history::Clock;
pub use state::State;
pub use workspace::{Workspace, check_recovery};
