//! What a run does with snapshots: taking, deleting, comparing, restoring, sending and receiving them.

mod checks;
mod replica;
mod steps;

pub use checks::describe;
pub use replica::Replica;
