//! Finding out what is at some paths: the label, the commit records and the column files. A probe
//! only reads.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use super::paths::ProbeResult;
use super::record_files::{FoundRecords, read_records};
use crate::drive::{
    Drive, DriveId, Medium, Peers, PoolId, Prober, is_gone, is_shortage, is_unanswered,
};
use crate::store::format::{ColumnFile, Record};

/// A drive that carries the pool's label. Whether it may join is for the roster to decide.
pub struct ProbedDrive {
    pub path: PathBuf,
    pub drive: Arc<Drive>,
    pub records: FoundRecords,
    /// Its column files and their lengths.
    pub files: BTreeMap<ColumnFile, u64>,
}

impl ProbedDrive {
    pub fn id(&self) -> DriveId {
        self.drive.label().drive
    }

    /// Its newest whole record.
    pub fn record(&self) -> Option<&Record> {
        self.records.newest.as_ref()
    }
}

/// Gives one answer for each prober. The paths are probed at the same time, in three steps.
pub fn probe(
    probers: &[Arc<Prober>],
    pool: PoolId,
    peers: &Arc<Peers>,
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
            let read = drive.read(0, move |medium| {
                Ok((read_records(medium, pool)?, or_nothing(medium.folders())?))
            });
            Ok((prober, drive.measure(None), read, drive))
        },
        |(prober, measured, read, drive)| {
            let (records, folders) = read.wait()?;
            // Measuring waits in the queue of writes. A drive whose writes hang can still be read.
            match measured.wait() {
                Err(error) if is_gone(&error) || is_shortage(&error) => return Err(error),
                _ => {}
            }
            let path = prober.path().to_owned();
            Ok((ProbedDrive { path, drive, records, files: BTreeMap::new() }, folders))
        },
    );

    // List the column files.
    step(
        recorded,
        |(probed, folders)| {
            let list = |folder: String| {
                probed.drive.read(0, move |medium| or_nothing(column_files(medium, &folder)))
            };
            let listings: Vec<_> = folders.into_iter().map(list).collect();
            Ok((probed, listings))
        },
        |(mut probed, listings)| {
            for listing in listings {
                probed.files.extend(listing.wait()?);
            }
            Ok(probed)
        },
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

/// Takes a folder that cannot be listed for empty, since the rest of the drive may still be needed.
fn or_nothing<T: Default>(result: io::Result<T>) -> io::Result<T> {
    result.or_else(|error| if is_unanswered(&error) { Err(error) } else { Ok(T::default()) })
}

/// The column files in a folder, with their lengths. Other files are not peelfs's, and are ignored.
pub(super) fn column_files(
    medium: &dyn Medium,
    folder: &str,
) -> io::Result<Vec<(ColumnFile, u64)>> {
    let files = medium.files(folder)?.into_iter();
    Ok(files.filter_map(|(name, len)| Some((ColumnFile::parse(&name)?, len))).collect())
}
