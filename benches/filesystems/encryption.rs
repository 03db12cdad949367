//! What encryption costs a stream, beside a plain pool and gocryptfs on btrfs RAID6, in RAM.

use std::path::Path;

use crate::contenders::{self, WIDTH};
use crate::machine::{Device, drop_caches, median};
use crate::table::{rounded, rounds};
use crate::work::{Files, Work};

const CONTENDERS: [&str; 3] = ["encrypted", "peelfs", "gocryptfs"];
const LARGE: Files = Files { count: 1, mib: 512 };

pub fn run(scratch: &Path) {
    let (devices, work) = (Device::several(scratch, WIDTH, 1024), Work::new(scratch, LARGE.mib));
    let write_and_read = |name| {
        let contender = contenders::format(name, scratch, &devices);
        [Work::write, Work::read].map(|stream| {
            drop_caches();
            contender.mount(&devices);
            let rate = stream(&work, LARGE);
            contender.unmount();
            rate
        })
    };
    let samples: Vec<_> = (0..rounds(5)).map(|_| CONTENDERS.map(write_and_read)).collect();

    println!("| MiB/s | encrypted | plain | gocryptfs | of plain | of gocryptfs |");
    println!("|---|--:|--:|--:|--:|--:|");
    for (row, label) in ["write 512 MiB", "read it"].into_iter().enumerate() {
        let figure = |column: usize| median(samples.iter().map(|it| it[column][row]).collect());
        let rates @ [encrypted, plain, gocryptfs] = [0, 1, 2].map(figure);
        let rates = rates.map(rounded).join(" | ");
        println!(
            "| {label} | {rates} | {:.2}× | {:.2}× |",
            encrypted / plain,
            encrypted / gocryptfs
        );
    }
}
