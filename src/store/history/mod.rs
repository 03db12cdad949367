//! Which commit record is the newest, and which drives may go on from it. All of it is pure.
//!
//! A record is *acknowledged* once every drive that it was sent to has synced it. Only then is
//! anyone told that their data is durable. Four rules keep all acknowledged records in one line,
//! each holding everything that the one before held:
//!
//! 1. A mount writes only if it must have seen the last acknowledged record ([`is_proven`]).
//! 2. A running pool commits only to drives of which any such mount would see at least one
//!    ([`Quorum::may_be_followed_on`]).
//! 3. A record that changes the members or the tolerance must satisfy rules 1 and 2 for the old
//!    ones too ([`Quorum::earlier_rules`]).
//! 4. A mount stores its epoch on all its drives before it stamps a record with it ([`Stamp`]).
//!
//! `mount --force` breaks rule 1 on purpose, and records a [`Fork`]. docs/commits.md builds the
//! rules up one by one, with an example of what goes wrong without each.

#[cfg(test)]
mod examples;
mod order;
mod quorum;
#[cfg(test)]
mod tests;

pub use order::{Fork, History, Stamp, heads};
pub use quorum::{FoundRecord, Quorum, VotingRule, is_proven};
