//! Snapshots, and sending them to another pool.

mod browsing;
mod deleting;
mod listing;
mod receiving;
mod rights;
mod rollback;
mod samba;
mod schedule;
mod sending;
mod upkeep;
mod views;
