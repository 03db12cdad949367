//! Finding out what is at some paths: the label, the commit records and the column files. A probe
//! only reads.

use std::collections::BTreeSet;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use super::paths::ProbeResult;
use super::record_files::{FoundRecords, read_records};
use super::survey::Listing;
use crate::drive::{Drive, DriveId, Peers, PoolId, Prober, is_gone, is_shortage};
use crate::store::format::{Folder, Record};

/// A drive that carries the pool's label. Whether it may join is for the roster to decide.
pub struct ProbedDrive {
    pub path: PathBuf,
    pub drive: Arc<Drive>,
    pub records: FoundRecords,
    pub listing: Listing,
}

/// Which column files a probe lists. The others are surveyed once the drive is in use.
#[derive(Default)]
pub struct FirstSurvey {
    /// The newest folders are listed until they come to about this many files.
    pub most_files: usize,
    /// These folders are listed in any case.
    pub urgent: BTreeSet<Folder>,
    /// The drives that are known to be being replaced.
    pub replaced: Vec<DriveId>,
}

impl ProbedDrive {
    pub fn id(&self) -> DriveId {
        self.drive.label().drive
    }

    /// Its newest whole record.
    pub fn record(&self) -> Option<&Record> {
        self.records.newest.as_ref()
    }

    /// Whether that is sure to be the newest record that it has.
    pub fn gives_records(&self) -> bool {
        self.record().is_some() && !self.records.unreadable
    }
}

/// Gives one answer for each prober. The paths are probed at the same time, in three steps.
pub fn probe(
    probers: &[Arc<Prober>],
    pool: PoolId,
    peers: &Arc<Peers>,
    first: &FirstSurvey,
) -> Vec<Result<ProbedDrive, ProbeResult>> {
    // Read the labels.
    let attached = step(
        probers.iter().map(Ok).collect(),
        |prober| Ok((prober, prober.run(|volume| volume.attach()))),
        |(prober, medium)| Ok((prober, medium.wait()?)),
    );

    // Read the commit records and the free space.
    let recorded = step(
        attached,
        |(prober, medium)| {
            let medium = medium.ok_or(ProbeResult::Blank)?;
            let other = medium.label().pool;
            if other != pool {
                return Err(ProbeResult::Foreign(format!("it belongs to another pool, {other}")));
            }
            let drive = Drive::new(medium, peers);
            let read = drive.read(0, move |medium| read_records(medium, pool));
            Ok((prober, drive.measure(None), read, drive))
        },
        |(prober, measured, read, drive)| {
            let records = read.wait()?;
            // Measuring waits in the queue of writes. A drive whose writes hang can still be read.
            match measured.wait() {
                Err(error) if is_gone(&error) || is_shortage(&error) => return Err(error),
                _ => {}
            }
            let path = prober.path().to_owned();
            Ok(ProbedDrive { path, drive, records, listing: Listing::default() })
        },
    );

    // List the column files.
    let records = recorded.iter().flatten().filter_map(ProbedDrive::record);
    let replaced = records.flat_map(|record| &record.members).filter_map(|m| m.replaces.as_ref());
    let replaced: Vec<_> = replaced.map(|old| old.id).chain(first.replaced.clone()).collect();
    step(
        recorded,
        |probed| {
            // Nothing else tells what a replaced drive holds, or whether a drive that does not give
            // its records has anything newer than the others.
            let needs_all = replaced.contains(&probed.id()) || !probed.gives_records();
            let most_files = if needs_all { usize::MAX } else { first.most_files };
            let urgent = first.urgent.clone();
            let listing =
                probed.drive.read(0, move |medium| Listing::read(medium, most_files, &urgent));
            Ok((probed, listing))
        },
        |(probed, listing)| Ok(ProbedDrive { listing: listing.wait()?, ..probed }),
    )
}

/// Starts a step on every path that has come this far, and only then waits for each.
fn step<A, B, C>(
    items: Vec<Result<A, ProbeResult>>,
    start: impl Fn(A) -> Result<B, ProbeResult>,
    finish: impl Fn(B) -> io::Result<C>,
) -> Vec<Result<C, ProbeResult>> {
    let started: Vec<_> = items.into_iter().map(|item| start(item?)).collect();
    started.into_iter().map(|item| finish(item?).map_err(result_of)).collect()
}

fn result_of(error: io::Error) -> ProbeResult {
    match error.kind() {
        _ if is_gone(&error) => ProbeResult::Nothing,
        _ if is_shortage(&error) => ProbeResult::Unexamined(error.to_string()),
        io::ErrorKind::NotFound | io::ErrorKind::NotADirectory => ProbeResult::Nothing,
        io::ErrorKind::InvalidData => ProbeResult::Foreign(error.to_string()),
        _ => ProbeResult::Faulty(error.to_string()),
    }
}
