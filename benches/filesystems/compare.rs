//! The same work on each filesystem in turn, on devices in RAM.

use std::path::Path;

use crate::contenders::{self, Contender, WIDTH};
use crate::machine::{Device, Traffic, drop_caches, rate};
use crate::table::Aim::{self, Times};
use crate::table::{Row, SUBJECT, Table, rounds, row};
use crate::work::{Files, Limit, Work};

const CONTENDERS: [&str; 4] = [SUBJECT, "btrfs", "zfs-fuse", "null-fuse"];
const DEVICE_MIB: usize = 1024;
const LARGE: Files = Files { count: 1, mib: 512 };
const FOUR: Files = Files { count: 4, mib: 128 };

#[rustfmt::skip]
const ROWS: &[Row] = &[
    row("write", "write 512 MiB, MiB/s", Times(2.0, ("btrfs", "write"))),
    row("read", "read it, MiB/s", Times(0.85, ("btrfs", "read"))),
    row("degraded", "read with two drives gone, MiB/s", Times(10.0, ("btrfs", "degraded"))),
    row("random", "random 4 KiB reads/s", Times(0.7, ("btrfs", "random"))),
    row("overwrite", "random 4 KiB writes/s, 128 MiB in all", Times(0.75, ("btrfs", "overwrite"))),
    row("fsync", "4 KiB write + fsync, per s", Times(1.5, ("btrfs", "fsync"))),
    row("untar", "untar, files/s", Times(0.9, ("null-fuse", "untar"))),
    row("find", "cold `find`, files/s", Times(0.9, ("null-fuse", "find"))),
    row("tar", "cold `tar`, files/s", Times(0.9, ("null-fuse", "tar"))),
    row("rm", "`rm -r`, files/s", Times(0.9, ("null-fuse", "rm"))),
    row("scrub", "scrub, MiB/s", Times(1.0, ("btrfs", "scrub"))),
    row("replace", "replace a lost drive, MiB/s", Times(1.0, ("btrfs", "replace"))),
    row("write4", "four writers at once, MiB/s", Times(1.0, (SUBJECT, "write"))),
    row("write-size", "mean request in the write, KiB", Aim::None),
    row("read-size", "mean request in the read, KiB", Aim::None),
];

/// One filesystem's turn.
struct Turn<'a> {
    name: &'static str,
    scratch: &'a Path,
    devices: &'a mut [Device],
    table: &'a mut Table,
    contender: Option<Box<dyn Contender>>,
}

impl Turn<'_> {
    /// Makes the filesystem anew if any of these rows is wanted, and returns whether it did.
    fn format_for(&mut self, rows: &[&'static str]) -> bool {
        let is_wanted = self.table.wants(self.name, rows);
        if is_wanted {
            self.contender = None;
            self.contender = Some(contenders::format(self.name, self.scratch, self.devices));
        }
        is_wanted
    }

    /// Does some work on a new mount with cold caches, with the first `away` devices detached.
    fn cold<T>(&mut self, away: usize, work: impl FnOnce(&dyn Contender) -> T) -> (T, Traffic) {
        let contender = self.contender.as_deref().unwrap();
        self.devices[..away].iter_mut().for_each(Device::detach);
        drop_caches();
        contender.mount(self.devices);
        let result = Traffic::during(self.devices, || work(contender));
        contender.unmount();
        self.devices[..away].iter_mut().for_each(Device::attach_again);
        result
    }

    /// Takes a row's figure on a cold mount, if it is wanted and the filesystem has it.
    fn measure(
        &mut self,
        row: &'static str,
        away: usize,
        work: impl FnOnce(&dyn Contender) -> Option<f64>,
    ) {
        if self.table.wants(self.name, &[row])
            && let (Some(figure), _) = self.cold(away, work)
        {
            self.record(row, figure);
        }
    }

    fn record(&mut self, row: &'static str, figure: f64) {
        self.table.record((self.name, row), figure);
    }

    fn large_files(&mut self, work: &Work, spare: &Device) {
        let reading = ["read", "read-size", "random", "scrub", "degraded"];
        if self.format_for(&[&["write", "write-size"], &reading[..]].concat()) {
            let (write, traffic) = self.cold(0, |_| work.write(LARGE));
            self.record("write", write);
            self.record("write-size", traffic.writes.mean_kib());
            if self.table.wants(self.name, &["read", "read-size"]) {
                let (read, traffic) = self.cold(0, |_| work.read(LARGE));
                self.record("read", read);
                self.record("read-size", traffic.reads.mean_kib());
            }
            self.measure("random", 0, |_| Some(work.read_randomly(LARGE, 1, Limit::Count(10_000))));
            self.measure("scrub", 0, |contender| Some(rate(LARGE.mib, contender.scrub()?)));
            self.measure("degraded", 2, |_| Some(work.read(LARGE)));
        }
        if self.format_for(&["replace"]) {
            self.cold(0, |_| work.store(LARGE));
            self.measure("replace", 1, |contender| {
                Some(rate(LARGE.mib, contender.replace(spare)?))
            });
        }
        if self.format_for(&["write4"]) {
            self.measure("write4", 0, |_| Some(work.write(FOUR)));
        }
        if self.format_for(&["fsync", "overwrite"]) {
            self.cold(0, |_| work.store(LARGE));
            self.measure("fsync", 0, |_| Some(work.write_and_sync(LARGE, Limit::Count(1000))));
            self.measure("overwrite", 0, |_| Some(work.write_randomly(LARGE, 128)));
        }
    }

    fn small_files(&mut self, work: &Work) {
        if self.format_for(&["untar", "find", "tar", "rm"]) {
            let (untar, _) = self.cold(0, |_| work.small.untar());
            self.record("untar", untar);
            self.measure("find", 0, |_| Some(work.small.find()));
            self.measure("tar", 0, |_| Some(work.small.tar()));
            self.measure("rm", 0, |_| Some(work.small.remove()));
        }
    }
}

/// Measures the contenders and rows that the words name, and prints the table.
pub fn run(scratch: &Path, words: &[&str]) -> Result<(), String> {
    let mut table = Table::select(&CONTENDERS, ROWS, words)?;
    let mut devices = Device::in_memory(WIDTH + 1, DEVICE_MIB);
    let (spare, work) = (devices.pop().unwrap(), Work::new(scratch, LARGE.mib));

    let rounds = rounds(5);
    for _ in 0..rounds {
        for name in table.contenders() {
            let (devices, table) = (&mut devices[..], &mut table);
            let mut turn = Turn { name, scratch, devices, table, contender: None };
            // The large files are read back and checked, so they need a filesystem that stores them.
            if name != "null-fuse" {
                turn.large_files(&work, &spare);
            }
            turn.small_files(&work);
        }
    }

    println!("On devices in RAM. Medians of {rounds}.\n\n{table}");
    Ok(())
}
