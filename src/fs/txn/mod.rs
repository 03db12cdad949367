//! Changing the filesystem's state whole or not at all, admitting changes only while there is space
//! for them, and making them durable.
//!
//! | type | job |
//! |---|---|
//! | [`State`] | the tree, the write buffer and the counters |
//! | [`FrozenState`](state::FrozenState) | those at one instant, for a commit |
//! | [`Txn`] | one open transaction, and the tables that it may change |
//! | [`SharedState`] | the lock on the state, and a summary that can be read without it |
//! | [`SpaceAccount`] | how much space is free, once accepted changes have had theirs |
//! | [`WriteBehind`] | flushing the write buffer between commits |
//! | [`Checkpointer`] | how the state is committed |
//! | [`Schedule`](schedule::Schedule) | when the timer commits it |
//! | [`Admission`](admission::Admission) | whether a change may begin, and what has to happen first |
//! | [`Transactions`] | the way in: admits a change, then runs it as a transaction |
//!
//! # Where space is admitted and accounted
//!
//! Every change states a [`Demand`] and goes through [`Transactions::run`].
//!
//! 1. `Admission` compares the demand with the [`SpaceAccount`]. It may flush, checkpoint or
//!    reclaim first, and refuses the change if the pool is full even then.
//! 2. Once accepted, the change counts as [`State::unwritten`] until it has been appended to the
//!    store, which accounts for it from then on.
//! 3. The addresses that the change freed go back to the store when the transaction succeeds.
//!
//! All that concerns the pool as a whole. A single file's usage is `Attr::stored`, which only
//! `ContentsMut` changes. It reaches the tree, as the file's owner does, through `InodesMut`.
//!
//! So a limit for each user would keep its totals in a key family of its own (see `Prefix`, and
//! extend `Prefix::all_keys`). They would then be undone and committed together with the inodes. An
//! older release would let them go stale, so they need a feature bit in the record's header.
//!
//! - The totals are checked and changed wherever a file is made, grows, shrinks or changes its owner:
//!   in `Namespace::create`, `FileWriter::edit` and `Attributes::set`. That is within the
//!   transaction, because the owner is not known before the inode is read.
//! - They must be read and checked before the file's contents change, going by the [`Demand`]. A
//!   transaction may not fail once it has changed the write buffer.
//! - `OrphansMut::delete_step` gives back a deleted file's bytes, and the `Pruner` counts all totals
//!   anew, as it does the number of files, since the owner of a lost inode is unknown.

mod admission;
mod checkpointer;
mod schedule;
mod shared;
mod space;
mod state;
#[cfg(test)]
mod tests;
mod transaction;
mod transactions;
mod write_behind;

pub use admission::{Demand, NoReclaim, Reclaim};
pub use checkpointer::Checkpointer;
pub use shared::SharedState;
pub use space::{Space, SpaceAccount};
pub use state::State;
pub use transaction::Txn;
pub use transactions::Transactions;
pub use write_behind::WriteBehind;
