//! peelfs beside btrfs RAID6 and one plain disk, on a model of hard disks.
//!
//! | file | job |
//! |---|---|
//! | `arm` | the model: when a disk answers each request |
//! | `platter` | a disk's bytes |
//! | `disk` | both of those, as a file for a loop device |
//! | `shelf` | the process that serves the disks |
//! | `turn` | one filesystem on blank disks |
//! | `trials` | the table's rows, and the work that gives each its figure |

mod arm;
mod disk;
mod platter;
pub mod shelf;
mod trials;
mod turn;

use std::path::Path;

use crate::chart;
use crate::table::{SUBJECT, Table, rounds};
use crate::work::Work;
use shelf::Shelf;
use trials::{LARGE_MIB, ROWS, TRIALS};
use turn::Turn;

const CONTENDERS: [&str; 3] = [SUBJECT, "btrfs", "ext4"];

/// Measures the contenders and rows that the words name, prints the table, and draws it if
/// there is a path for the chart.
pub fn run(scratch: &Path, words: &[&str], chart: Option<&Path>) -> Result<(), String> {
    let mut table = Table::select(&CONTENDERS, ROWS, words)?;
    let (mut shelf, work) = (Shelf::start(scratch), Work::new(scratch, LARGE_MIB));

    let (rounds, mut peak_memory) = (rounds(3), None);
    for round in 0..rounds {
        for trial in TRIALS.iter().filter(|trial| round == 0 || trial.is_timed) {
            for name in table.contenders() {
                if trial.contenders.contains(&name) && table.wants(name, trial.rows) {
                    let mut turn = Turn::begin(name, trial.width, scratch, &mut shelf, &mut table);
                    (trial.run)(&mut turn, &work);
                    peak_memory =
                        peak_memory.into_iter().chain(turn.peak_memory()).reduce(f64::max);
                }
            }
        }
    }
    peak_memory.inspect(|&peak| table.record((SUBJECT, "memory"), peak));

    let title = "On a model of hard disks";
    let setting = format!(
        "peelfs and btrfs RAID6 have six disks (4+2) or twelve (10+2), and ext4 has one. \
         Timings are medians of {rounds}."
    );
    println!("{title}. {setting}\n\n{table}");
    chart.map_or(Ok(()), |path| {
        let written = std::fs::write(path, chart::draw(&table, title, &setting));
        written.map_err(|error| format!("cannot write {}: {error}", path.display()))
    })
}
