//! What snapshots cost in a pool of a million files: to take, compare, send and delete, and for the
//! work that goes on beside them.

use std::fs::{self, File};
use std::io::Write;
use std::ops::Range;
use std::path::Path;
use std::process::Stdio;

use super::crowded::{FILE_BYTES, Pool};
use crate::contenders::{Contender, WIDTH};
use crate::disks::shelf::Shelf;
use crate::machine::{Device, MIB, Traffic, drop_caches, median, millis, noise};
use crate::run;
use crate::small::settle;
use crate::table::{rounded, rounds};

const FILES: usize = 1_000_000;
const CROWD: usize = 1000;
const SNAPSHOTS: usize = 1000;
/// How many files are changed between two snapshots.
const CHANGED: usize = 100;
/// How many operations one sample of live work has.
const SAMPLE: usize = 2 * CROWD;
/// Live work deletes files below this number, so nothing else counts on them.
const DELETED: usize = FILES / 10;
const LARGE_MIB: usize = 32;

/// Work on the live files of a pool. It is given numbers that no earlier round has had.
type Work = fn(&Pool, Range<usize>);

const LIVE_WORK: [(&str, Work); 5] = [
    ("create a file", |pool, numbers| pool.create(FILES + numbers.start..FILES + numbers.end)),
    ("overwrite an old file", |pool, numbers| overwrite(pool, numbers.map(|n| FILES / 2 + n))),
    ("read an old file", |pool, numbers| {
        numbers.for_each(|n| {
            assert_eq!(fs::read(pool.path(FILES / 4 + n)).unwrap().len(), FILE_BYTES)
        });
    }),
    ("delete an old file", |pool, numbers| {
        numbers.for_each(|n| fs::remove_file(pool.path(n)).unwrap())
    }),
    ("write 16 KiB of a large file", |pool, _| {
        let (mut file, bytes) = (File::create(pool.mount.join("large")).unwrap(), noise(1, MIB));
        (0..LARGE_MIB).for_each(|_| file.write_all(&bytes).unwrap());
    }),
];

fn overwrite(pool: &Pool, numbers: impl Iterator<Item = usize>) {
    let bytes = noise(2, FILE_BYTES);
    for number in numbers {
        File::options().write(true).open(pool.path(number)).unwrap().write_all(&bytes).unwrap();
    }
}

/// Overwrites files all over the pool, which differ for each seed.
fn change_some(pool: &Pool, seed: usize) {
    let mut rng = fastrand::Rng::with_seed(seed as u64);
    let stretch = (FILES - DELETED) / CHANGED;
    overwrite(pool, (0..CHANGED).map(|index| DELETED + index * stretch + rng.usize(..stretch)));
}

pub fn run(scratch: &Path) {
    let mut shelf = Shelf::start(scratch);
    let disks = shelf.blank_devices(WIDTH);

    let folders = ["with", "without"].map(|name| scratch.join(name));
    let (pool, devices) = Pool::with_files(&folders[0], FILES, CROWD);
    let (plain, plain_devices) = Pool::empty(&folders[1], FILES, CROWD);
    copy(&pool, &plain);

    for number in 1..SNAPSHOTS {
        [&pool, &plain].into_iter().for_each(|pool| change_some(pool, number));
        pool.run(&["snapshot", "create", &number.to_string()]);
        settle(&plain.mount);
    }
    print_commits(&pool, &devices);

    let in_ram = [false, true].map(|is_cold| time_commands(&pool, is_cold));
    print_live_work([&plain, &pool]);
    [&pool, &plain].into_iter().for_each(|pool| pool.peelfs.unmount());

    for (from, to) in devices.iter().zip(&disks) {
        run!(
            "dd",
            format!("if={}", from.path),
            format!("of={}", to.path),
            "bs=1M",
            "conv=sparse,fsync"
        );
    }
    pool.peelfs.mount(&disks);
    let on_disks = [false, true].map(|is_cold| shelf.modelled(|| time_commands(&pool, is_cold)));
    pool.peelfs.unmount();
    print_commands([in_ram, on_disks].concat());

    drop((devices, plain_devices));
    folders.iter().for_each(|folder| fs::remove_dir_all(folder).unwrap());
}

/// Gives an empty pool the same files, and no snapshot. The first pool keeps the one that was sent.
fn copy(from: &Pool, to: &Pool) {
    from.run(&["snapshot", "create", "0"]);
    to.stop();
    let took = millis(|| {
        let mut send = from.peelfs.command(&["send", "0"]).stdout(Stdio::piped()).spawn().unwrap();
        let mut receive = to.peelfs.command(&["receive"]);
        let received = receive.stdin(send.stdout.take().unwrap()).output().unwrap();
        assert!(send.wait().unwrap().success() && received.status.success(), "{received:?}");
    });
    println!(
        "`send | receive` of all files took {} µs for each.\n",
        rounded(took * 1e3 / FILES as f64)
    );

    to.peelfs.start();
    to.run(&["snapshot", "delete", "0"]);
}

/// A snapshot beside another command that makes one commit.
fn print_commits(pool: &Pool, devices: &[Device]) {
    println!("| after a write of 1 KiB | ms | KiB written to the drives |\n|---|--:|--:|");
    for words in [&["snapshot", "create"][..], &["sync"]] {
        let samples = (0..11).map(|number| {
            pool.run(&["sync"]);
            overwrite(pool, [FILES - 1 - number].into_iter());
            let (took, traffic) = Traffic::during(devices, || millis(|| drop(pool.run(words))));
            (took, traffic.writes.bytes as f64 / 1024.0)
        });
        let (times, bytes) = samples.unzip();
        println!(
            "| `{}` | {} | {} |",
            words.join(" "),
            rounded(median(times)),
            rounded(median(bytes))
        );
    }
    println!();
}

/// The milliseconds that `diff`, `send --since` and `delete` take once some files have changed.
fn time_commands(pool: &Pool, is_cold: bool) -> [f64; 3] {
    let round = |_| {
        pool.run(&["snapshot", "create", "before"]);
        change_some(pool, fastrand::usize(..));
        pool.run(&["snapshot", "create", "after"]);

        let time = |words: &[&str], check: fn(&str) -> bool| {
            if is_cold {
                pool.stop();
                drop_caches();
                pool.peelfs.start();
            }
            millis(|| assert!(check(&pool.run(words)), "{words:?} did something else"))
        };
        let figures = [
            time(&["snapshot", "diff", "before", "after"], |paths| {
                paths.lines().count() == CHANGED
            }),
            time(&["send", "--since", "before", "after"], |stream| {
                stream.len() > CHANGED * FILE_BYTES
            }),
            time(&["snapshot", "delete", "before"], |said| said.starts_with("Deleted 1")),
        ];
        pool.run(&["snapshot", "delete", "after"]);
        figures
    };

    let samples: Vec<_> = (0..rounds(3)).map(round).collect();
    [0, 1, 2].map(|index| median(samples.iter().map(|sample| sample[index]).collect()))
}

fn print_commands(columns: Vec<[f64; 3]>) {
    println!(
        "| after changing {CHANGED} files, ms | in RAM | in RAM, cold | on disks | on disks, cold |"
    );
    println!("|---|{}", "--:|".repeat(columns.len()));
    for (index, command) in
        ["snapshot diff", "send --since", "snapshot delete"].into_iter().enumerate()
    {
        let figures: Vec<_> = columns.iter().map(|column| rounded(column[index])).collect();
        println!("| `{command}` | {} |", figures.join(" | "));
    }
}

/// The two pools take turns, and each ratio is of two samples that were taken one after the other.
fn print_live_work(pools: [&Pool; 2]) {
    for pool in pools {
        pool.stop();
        pool.time_mount();
    }
    println!("| live work, µs | no snapshot | {SNAPSHOTS} snapshots | ratio |\n|---|--:|--:|--:|");
    for (label, work) in LIVE_WORK {
        let sample = |pool: &Pool, round: usize| {
            let took = millis(|| {
                work(pool, round * SAMPLE..(round + 1) * SAMPLE);
                pool.run(&["sync"]);
            });
            took * 1e3 / SAMPLE as f64
        };
        let pair = |round: usize| {
            let (mut figures, first) = ([0.0; 2], round % 2);
            [first, 1 - first]
                .into_iter()
                .for_each(|index| figures[index] = sample(pools[index], round));
            figures
        };

        let pairs: Vec<_> = (0..rounds(21).min(DELETED / SAMPLE)).map(pair).collect();
        let of = |figure: fn(&[f64; 2]) -> f64| median(pairs.iter().map(figure).collect());
        let (without, with) = (rounded(of(|pair| pair[0])), rounded(of(|pair| pair[1])));
        println!("| {label} | {without} | {with} | {:.2} |", of(|pair| pair[1] / pair[0]));
    }
    println!();
}
