//! The same work on each filesystem in turn, and the table of medians.

use std::collections::BTreeMap;
use std::path::Path;

use crate::contenders::{self, Contender, WIDTH};
use crate::machine::{Device, Traffic, drop_caches, median, rate};
use crate::work::{LARGE_MIB, Work};

const DEVICE_MIB: usize = 1024;

/// Each row, and the filesystem and multiple of it that peelfs aims for.
const ROWS: [(&str, Option<(&str, f64)>); 14] = [
    ("write 512 MiB, MiB/s", Some(("btrfs", 1.25))),
    ("read it, MiB/s", Some(("btrfs", 0.6))),
    ("read with two drives gone, MiB/s", Some(("btrfs", 5.0))),
    ("random 4 KiB reads/s", Some(("btrfs", 0.5))),
    ("random 4 KiB writes/s", Some(("btrfs", 0.75))),
    ("4 KiB write + fsync, per s", Some(("btrfs", 1.0))),
    ("untar, files/s", Some(("zfs-fuse", 1.5))),
    ("cold tar, files/s", Some(("zfs-fuse", 1.5))),
    ("rm -r, files/s", Some(("zfs-fuse", 1.5))),
    ("scrub, MiB/s", Some(("btrfs", 1.0))),
    ("replace a lost drive, MiB/s", Some(("btrfs", 1.0))),
    ("four writers at once, MiB/s", None),
    ("mean request in the write, KiB", None),
    ("mean request in the read, KiB", None),
];

/// One filesystem's turn.
struct Turn<'a> {
    contender: Box<dyn Contender>,
    devices: &'a mut [Device],
}

impl Turn<'_> {
    /// Does some work on a new mount with cold caches, with the first `away` devices detached.
    fn cold<T>(&mut self, away: usize, work: impl FnOnce(&Self) -> T) -> T {
        self.devices[..away].iter_mut().for_each(Device::detach);
        drop_caches();
        self.contender.mount(self.devices);
        let result = work(self);
        self.contender.unmount();
        self.devices[..away].iter_mut().for_each(Device::attach_again);
        result
    }

    /// The rate of some work, and the mean size of its requests in one direction.
    fn sized(&self, side: fn(Traffic) -> (u64, u64), work: impl FnOnce() -> f64) -> (f64, f64) {
        let before = side(Device::traffic(self.devices));
        let rate = work();
        let after = side(Device::traffic(self.devices));
        (rate, (after.1 - before.1) as f64 / (after.0 - before.0) as f64 / 1024.0)
    }
}

/// One figure for each of [`ROWS`].
fn measure(
    name: &str,
    scratch: &Path,
    devices: &mut [Device],
    work: &Work,
) -> [Option<f64>; ROWS.len()] {
    let mut turn = Turn { contender: contenders::format(name, scratch, devices), devices };
    let (write, write_size) = turn.cold(0, |turn| turn.sized(|t| t.writes, || work.write()));
    let (read, read_size) = turn.cold(0, |turn| turn.sized(|t| t.reads, || work.read()));
    let random_reads = turn.cold(0, |_| work.read_randomly());
    let scrub = turn.cold(0, |turn| {
        let mut measured = false;
        let rate = rate(LARGE_MIB, || measured = turn.contender.scrub());
        measured.then_some(rate)
    });
    let degraded = turn.cold(2, |_| work.read());
    turn.contender = contenders::format(name, scratch, turn.devices);
    turn.cold(0, |_| work.write());
    let replace =
        turn.cold(1, |turn| Some(rate(LARGE_MIB, turn.contender.replace(&turn.devices[WIDTH])?)));
    turn.contender = contenders::format(name, scratch, turn.devices);
    let four = turn.cold(0, |_| work.write_four());
    turn.cold(0, |_| work.write());
    let fsyncs = turn.cold(0, |_| work.write_and_sync());
    let random_writes = turn.cold(0, |_| work.write_randomly());
    let untar = turn.cold(0, |_| work.untar());
    let tar = turn.cold(0, |_| work.tar());
    let remove = turn.cold(0, |_| work.remove());
    let always = [write, read, degraded, random_reads, random_writes, fsyncs, untar, tar, remove];
    let figures = always.map(Some).into_iter().chain([scrub, replace]);
    let figures: Vec<_> = figures.chain([four, write_size, read_size].map(Some)).collect();
    figures.try_into().unwrap()
}

pub fn run(scratch: &Path, names: &[&str]) {
    let rounds = std::env::var("PEELFS_BENCH_ROUNDS").map_or(5, |n| n.parse().expect("a count"));
    let (mut devices, work) = (Device::several(scratch, WIDTH + 1, DEVICE_MIB), Work::new(scratch));
    let mut figures = BTreeMap::<_, Vec<f64>>::new();
    for round in 1..=rounds {
        for &name in names {
            let measured = measure(name, scratch, &mut devices, &work);
            eprintln!("round {round}, {name}: {:.0?}", Vec::from_iter(measured.iter().flatten()));
            for (row, figure) in measured.into_iter().enumerate() {
                figure.inspect(|&figure| figures.entry((row, name)).or_default().push(figure));
            }
        }
    }
    println!("| work | {} | peelfs reaches | aim |", names.join(" | "));
    println!("|---|{}---|---|", "--:|".repeat(names.len()));
    for (row, (label, aim)) in ROWS.into_iter().enumerate() {
        let of = |name| figures.get(&(row, name)).cloned().map(median);
        let cells = names.iter().map(|&name| of(name).map_or(String::new(), |n| format!("{n:.0}")));
        let against = aim.and_then(|(other, aim)| {
            Some(format!("{:.2}× {other} | {aim}×", of("peelfs")? / of(other)?))
        });
        let cells = cells.collect::<Vec<_>>().join(" | ");
        println!("| {label} | {cells} | {} |", against.as_deref().unwrap_or(" | "));
    }
}
