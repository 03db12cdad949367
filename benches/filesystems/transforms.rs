//! What compression and encryption gain and cost, in RAM and on modelled disks.

use std::path::Path;
use std::process::Command;

use crate::contenders::{self, WIDTH};
use crate::disks::shelf::Shelf;
use crate::machine::{Device, MIB, drop_caches};
use crate::table::Aim::{Beside, Times};
use crate::table::{Row, SUBJECT, Table, rounds, row};
use crate::work::{Files, Limit, Work};

const LARGE: Files = Files { count: 1, mib: 512 };
const DEVICE_MIB: usize = 640;

/// A table, and the kind of pool that is its subject.
pub struct Comparison {
    subject: &'static str,
    contenders: [&'static str; 3],
    rows: &'static [Row],
}

#[rustfmt::skip]
pub const COMPRESSION: Comparison = Comparison {
    subject: SUBJECT,
    contenders: [SUBJECT, "uncompressed", "btrfs-zstd"],
    rows: &[
        row("ratio", "text shrinks, times", Times(0.9, ("btrfs-zstd", "ratio"))),
        row("write-text", "write text, MiB/s", Beside(("btrfs-zstd", "write-text"))),
        row("read-text", "read it, MiB/s", Beside(("btrfs-zstd", "read-text"))),
        row("random-text", "random 4 KiB reads/s of it", Beside(("uncompressed", "random-text"))),
        row("write", "write noise, MiB/s", Times(0.95, ("uncompressed", "write"))),
        row("read", "read it, MiB/s", Times(0.95, ("uncompressed", "read"))),
    ],
};

pub const ENCRYPTION: Comparison = Comparison {
    subject: "encrypted",
    contenders: [SUBJECT, "unencrypted", "gocryptfs"],
    rows: &[
        row("write", "write noise, MiB/s", Times(0.85, ("unencrypted", "write"))),
        row("read", "read it, MiB/s", Times(0.85, ("unencrypted", "read"))),
    ],
};

/// Where the filesystems are made.
enum Medium {
    Memory(Vec<Device>),
    Disks(Shelf),
}

/// A tar of /usr/include, over and over. No compressor here looks far enough back to notice that.
fn text() -> Vec<u8> {
    let tar = Command::new("tar").args(["-cf", "-", "-C", "/usr", "include"]).output().unwrap();
    assert!(tar.status.success() && tar.stdout.len() > MIB, "/usr/include has too little text");
    tar.stdout.into_iter().cycle().take(LARGE.mib * MIB).collect()
}

impl Comparison {
    /// Measures the contenders and rows that the words name, in RAM unless the first word is `disks`.
    pub fn run(&self, scratch: &Path, words: &[&str]) -> Result<(), String> {
        let on_disks = words.strip_prefix(&["disks"]);
        let mut table = Table::select(&self.contenders, self.rows, on_disks.unwrap_or(words))?;
        let (mut medium, place, rounds) = match on_disks {
            Some(_) => (Medium::Disks(Shelf::start(scratch)), "modelled disks", rounds(3)),
            None => {
                (Medium::Memory(Device::in_memory(WIDTH, DEVICE_MIB)), "devices in RAM", rounds(9))
            }
        };

        let text_rows = ["write-text", "read-text", "random-text", "ratio"];
        for rows in [&text_rows[..], &["write", "read"]] {
            if !table.rows().any(|row| rows.contains(&row.name)) {
                continue;
            }
            let work = match rows == text_rows {
                true => Work::with_bytes(scratch, text()),
                false => Work::new(scratch, LARGE.mib),
            };
            for _ in 0..rounds {
                for name in table.contenders() {
                    let figures = medium.measure(self.kind_of(name), scratch, &work, rows.len());
                    rows.iter().zip(figures).for_each(|(row, it)| table.record((name, row), it));
                }
            }
        }
        println!("On {place}. Medians of {rounds}.\n\n{table}");
        Ok(())
    }

    fn kind_of(&self, contender: &'static str) -> &'static str {
        match contender {
            SUBJECT => self.subject,
            "unencrypted" => SUBJECT,
            other => other,
        }
    }
}

impl Medium {
    /// The first `count` of these figures, each from a new mount of one new filesystem: the rates of
    /// writing, reading and reading at random, and how many times smaller the data is when stored.
    fn measure(&mut self, kind: &str, scratch: &Path, work: &Work, count: usize) -> Vec<f64> {
        let blank;
        let (devices, mut shelf) = match self {
            Self::Memory(devices) => (&*devices, None),
            Self::Disks(shelf) => {
                blank = shelf.blank_devices(WIDTH);
                (&blank, Some(shelf))
            }
        };
        let contender = contenders::format(kind, scratch, devices);

        let a_while = Limit::Time(std::time::Duration::from_secs(1));
        let steps: [&dyn Fn() -> f64; 4] = [
            &|| work.write(LARGE),
            &|| work.read(LARGE),
            &|| work.read_randomly(LARGE, 1, a_while),
            &|| (LARGE.mib * MIB) as f64 / contender.data_bytes().unwrap() as f64,
        ];
        let take = |step: &&dyn Fn() -> f64| {
            drop_caches();
            contender.mount(devices);
            let figure = shelf.as_mut().map_or_else(step, |shelf| shelf.modelled(step));
            contender.unmount();
            figure
        };
        steps[..count].iter().map(take).collect()
    }
}
