//! Data is damaged or a write is cut short: what is repaired, what is reported, and what is saved.

mod beyond_repair;
mod claims;
mod crashes;
mod drill;
mod extracting;
mod lost_nodes;
mod rescue;
mod rot;
