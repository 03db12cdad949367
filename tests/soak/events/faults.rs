//! The events in which drives leave, rot or fill up, or the daemon ends.

use super::Director;

impl Director<'_> {
    pub(super) fn flap(&mut self) {
        // Always the same drives, since they may not have caught up in between.
        let drives = self.victims();
        for _ in 0..self.rng.usize(1..=3) {
            self.pull(&drives);
            self.let_work();
            self.maybe_kill();
            self.pool.put_back(&drives);
            self.let_work();
        }
        self.maybe_kill();
    }

    pub(super) fn offline(&mut self) {
        let drives = self.victims();
        drives.iter().for_each(|drive| self.pool.run(&format!("drive offline d{drive}")));
        self.let_work();
        drives.iter().for_each(|drive| self.pool.run(&format!("drive online d{drive}")));
        self.load.tally.add("drive offline and online", drives.len() as u64);
    }

    /// Rots some drives, and may pull the rest of those that the pool can do without.
    pub(super) fn rot(&mut self) {
        let mut rotten = self.victims();
        let pulled = rotten.split_off(self.rng.usize(1..=rotten.len()));
        let errors = self.drive_errors();

        self.pool.note(&format!("rotting {rotten:?}"));
        for &drive in &rotten {
            self.load
                .tally
                .add("rotten file on a drive", self.pool.drive(drive).rot(&mut self.rng));
        }
        self.pull(&pulled);
        self.let_work();
        self.maybe_kill();
        self.pool.put_back(&pulled);

        // A scrub answers only for stripes that were synced when it began.
        self.pool.run("sync");
        self.pool.run("heal");
        self.pool.run("scrub");
        self.load
            .tally
            .add("drive error that peelfs counted", self.drive_errors().saturating_sub(errors));
    }

    pub(super) fn fill(&mut self) {
        for _ in 0..2 {
            self.load.fill(&mut self.rng);
            self.let_work();
            self.maybe_kill();
            self.load.free_some(&mut self.rng);
            self.let_work();
        }

        // A full pool must still read, sync and delete when it loses drives.
        let drives = if self.rng.bool() { self.victims() } else { Vec::new() };
        self.pull(&drives);
        self.let_work();
        self.pool.put_back(&drives);

        while self.load.free_some(&mut self.rng) {}
        self.heal();
        self.load.expect_free_space(&mut self.rng);
    }

    pub(super) fn kill_and_lose_drives(&mut self) {
        let drives = self.victims();
        self.kill(&drives);
        self.let_work();
        self.pool.put_back(&drives);
    }

    pub(super) fn remount(&mut self) {
        self.load.survive_remount(|| {
            self.pool.unmount();
            self.pool.mount();
        });
        self.load.tally.count("clean remount");
    }

    fn drive_errors(&self) -> u64 {
        let status = self.pool.status();
        let drives = status["drives"].as_array().unwrap().iter();
        drives
            .flat_map(|drive| {
                ["read_errors", "checksum_errors"].map(|kind| drive[kind].as_u64().unwrap())
            })
            .sum()
    }
}
