//! Snapshots in the cases that random runs would rarely reach.

mod damage;
mod history;
mod upgrade;
