//! Race tests: several threads on one pool, in interleavings that a seed chooses.
//!
//! The production `Store`, `Fs`, `Upkeep` and I/O queues run on simulated drives. Each thread is a
//! shuttle task (see [`crate::clock::tasks`]), and the scheduler may switch between them at every
//! lock, at every job that is queued or awaited, and at every call to a drive.
//!
//! A scenario fills a pool on one thread, and then lets a few *actors* race on it. It is checked that:
//!
//! - every read returns what its file held at some moment during the read;
//! - no call fails, except for lack of space in a pool that is nearly full, or during an outage;
//! - after a power cut, the pool holds one state that it really had, and no older one than an `fsync`
//!   acknowledged. The drives are copied for this at seeded moments, after fsyncs, and at the end;
//! - once the race is over, the pool passes its audit, regains its full margin and leaks nothing.
//!
//! `PEELFS_RACE_SEEDS=FROM..TO` replaces the default seeds. A failure prints the command that
//! replays it, and `PEELFS_TRACE=1` shows what each actor does.

mod actors;
mod drives;
mod explore;
mod history;
mod pool;
mod power_cut;
mod scenarios;
mod scheduler;
mod stage;
