//! The steps that events are made of, and the check at the end.

use std::thread;
use std::time::Duration;

use fastrand::Rng;

use crate::load::Load;
use crate::rig::Pool;

/// A round has one `Add` and one `Remove`, so the pool has 6 to 8 drives, and always a spare.
pub const DRIVES: usize = 9;
pub const FIRST_MEMBERS: usize = 7;
pub const FIRST_TOLERANCE: usize = 2;

/// Carries out events, and knows what shape the pool must have.
pub struct Director<'a> {
    pub(super) pool: &'a mut Pool,
    pub(super) load: &'a Load,
    pub(super) rng: Rng,
    /// In ascending order.
    pub(super) members: Vec<usize>,
    pub(super) tolerance: usize,
}

impl<'a> Director<'a> {
    pub fn new(pool: &'a mut Pool, load: &'a Load) -> Director<'a> {
        Director {
            pool,
            load,
            rng: Rng::with_seed(0),
            members: (0..FIRST_MEMBERS).collect(),
            tolerance: FIRST_TOLERANCE,
        }
    }

    /// With the load stopped: heals and scrubs, and checks all files without each set of drives
    /// that the pool may lose.
    pub fn check_the_end(&mut self) {
        self.pool.begin("the last heal and scrub");
        self.heal();
        self.pool.run("scrub");
        self.pool.await_healthy(&self.members, self.tolerance);

        let sets = (0..1u32 << self.members.len())
            .filter(|set| set.count_ones() as usize == self.tolerance);
        let mut away = Vec::new();
        for set in sets {
            let lost =
                self.members.iter().enumerate().filter(|(position, _)| set >> position & 1 == 1);
            let lost: Vec<usize> = lost.map(|(_, &drive)| drive).collect();
            self.pool.begin(&format!("reading without the drives {lost:?}"));

            self.load.survive_remount(|| {
                self.pool.unmount();
                self.pool.put_back(&away);
                self.pool.pull(&lost);
                self.pool.mount_read_only();
            });
            self.load.tally.count("last check without some drives");
            away = lost;
        }
        self.pool.unmount();
    }

    pub(super) fn maybe_kill(&mut self) {
        if self.rng.u8(..4) == 0 {
            self.kill(&[]);
        }
    }

    /// Kills the daemon, and mounts again without the drives `lost`.
    pub(super) fn kill(&mut self, lost: &[usize]) {
        self.load.tally.add("drive lost with a kill", lost.len() as u64);
        self.load.survive_kill(self.pool, Pool::kill, |pool| {
            pool.pull(lost);
            pool.mount();
        });
    }

    pub(super) fn heal(&self) {
        self.pool.run("heal");
        self.pool.await_healthy(&self.members, self.tolerance);
        self.load.tally.count("heal");
    }

    pub(super) fn pull(&self, drives: &[usize]) {
        self.pool.pull(drives);
        self.load.tally.add("drive pulled", drives.len() as u64);
    }

    /// As many members as the pool tolerates, or sometimes only one.
    pub(super) fn victims(&mut self) -> Vec<usize> {
        let mut drives = self.members.clone();
        self.rng.shuffle(&mut drives);
        drives.truncate(if self.rng.u8(..4) == 0 { 1 } else { self.tolerance });
        drives
    }

    /// Lets some time pass, in which every thread must get on.
    pub(super) fn let_work(&mut self) {
        self.pause(500);
        self.load.await_steps(10);
    }

    pub(super) fn pause(&mut self, most_milliseconds: u64) {
        thread::sleep(Duration::from_millis(self.rng.u64(..most_milliseconds)));
    }
}
