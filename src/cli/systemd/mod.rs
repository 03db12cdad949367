//! `peelfs systemd-generator DIR`, which orders each pool after the mounts that hold its drives.
//!
//! systemd runs it at boot and at each `daemon-reload`; see systemd.generator(7). Units stop in
//! reverse order, so the same order keeps the drives mounted until the pool's last commit. It is
//! only an order: no pool requires a drive, and so a pool still starts when one is absent.

mod fstab;
mod generate;
mod links;
mod order;
mod unit_name;

pub use generate::run_if_asked;
