//! What the store can tell of itself from memory: how safe the data is, and how each drive is doing.

mod drives;
mod health;
mod margin;
mod outlook;

pub use drives::{DriveHealth, DriveState, describe_member};
pub use health::{Health, HealthReporter};
pub use outlook::{Outlook, Spot};
