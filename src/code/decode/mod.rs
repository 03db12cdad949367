//! Works out how to compute what is wanted from the cells that remain. No data is touched.
//!
//! The `planner` asks `peel` for the steps, which falls back on `eliminate` where peeling stalls.
//! `compile` has the steps scheduled, and turns them into a [`Plan`](super::Plan).

mod bits;
mod compile;
mod eliminate;
mod peel;
mod planner;

pub(super) use bits::members;
pub(super) use peel::Peeler;
