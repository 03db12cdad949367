//! Finding out what is at some paths: label, commit records and column files. Only reads.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use super::record::Record;
use super::seats::Sight;
use super::segment::FileName;
use super::slots::{self, Contents};
use crate::drive::{
    Drive, DriveId, Medium, PROBE_FILE, Peers, PoolId, Prober, ballast_files, is_gone, is_shortage,
    is_unanswered,
};

/// A drive that carries the pool's label.
pub struct Arrival {
    pub path: PathBuf,
    pub drive: Arc<Drive>,
    pub contents: Contents,
    /// Its column files and their lengths.
    pub files: BTreeMap<FileName, u64>,
}

impl Arrival {
    pub fn id(&self) -> DriveId {
        self.drive.label().drive
    }

    pub fn record(&self) -> Option<&Record> {
        self.contents.newest.as_ref()
    }
}

fn sight_of(error: io::Error) -> Sight {
    match error.kind() {
        _ if is_gone(&error) => Sight::Nothing,
        _ if is_shortage(&error) => Sight::Unexamined(error.to_string()),
        io::ErrorKind::NotFound | io::ErrorKind::NotADirectory => Sight::Nothing,
        io::ErrorKind::InvalidData => Sight::Foreign(error.to_string()),
        _ => Sight::Faulty(error.to_string()),
    }
}

/// What cannot be listed counts as missing. The rest of the drive may still be needed.
fn or_nothing<T: Default>(result: io::Result<T>) -> io::Result<T> {
    result.or_else(|error| if is_unanswered(&error) { Err(error) } else { Ok(T::default()) })
}

/// Runs one step on every path that is still in the running, starting all before waiting for any.
fn together<A, B, C>(
    items: Vec<Result<A, Sight>>,
    start: impl Fn(A) -> Result<B, Sight>,
    finish: impl Fn(B) -> io::Result<C>,
) -> Vec<Result<C, Sight>> {
    let started: Vec<_> = items.into_iter().map(|item| start(item?)).collect();
    let finished = started.into_iter().map(|item| finish(item?).map_err(sight_of));
    finished.collect()
}

/// One answer for each bay.
pub fn inspect(
    bays: &[Arc<Prober>],
    pool: PoolId,
    peers: &Arc<Peers>,
) -> Vec<Result<Arrival, Sight>> {
    let attached = together(
        bays.iter().map(Ok).collect(),
        |bay| Ok((bay, bay.run(|volume| volume.attach()))),
        |(bay, medium)| Ok((bay, medium.wait()?)),
    );
    let recorded = together(
        attached,
        |(bay, medium)| {
            let medium = medium.ok_or(Sight::Blank)?;
            let other = medium.label().pool;
            if other != pool {
                return Err(Sight::Foreign(format!("it belongs to another pool, {other}")));
            }
            let drive = Drive::new(medium, peers);
            let read =
                drive.read(0, move |m| Ok((slots::read(m, pool)?, or_nothing(m.folders())?)));
            Ok((bay, drive.measure(None), read, drive))
        },
        |(bay, measured, read, drive)| {
            let (contents, folders) = read.wait()?;
            // A drive whose writes hang can still be read.
            measured.wait().or_else(|error| match is_gone(&error) || is_shortage(&error) {
                true => Err(error),
                false => Ok(()),
            })?;
            let arrival =
                Arrival { path: bay.path().to_owned(), drive, contents, files: BTreeMap::new() };
            Ok((arrival, folders))
        },
    );
    together(
        recorded,
        |(arrival, folders)| {
            let list = |folder: String| {
                arrival.drive.read(0, move |m| or_nothing(column_files(m, &folder)))
            };
            let listings: Vec<_> = folders.into_iter().map(list).collect();
            Ok((arrival, listings))
        },
        |(mut arrival, listings)| {
            for listing in listings {
                arrival.files.extend(listing.wait()?);
            }
            Ok(arrival)
        },
    )
}

/// Files with other names are not peelfs's, and are left alone.
fn column_files(medium: &dyn Medium, folder: &str) -> io::Result<Vec<(FileName, u64)>> {
    let files = medium.files(folder)?.into_iter();
    Ok(files.filter_map(|(name, len)| Some((FileName::parse(&name)?, len))).collect())
}

/// Removes all that peelfs keeps on a drive, the label last.
pub fn wipe(drive: &Drive) -> io::Result<()> {
    let mut names: Vec<_> = slots::NAMES.map(str::to_owned).into();
    names.extend(ballast_files().into_iter().chain([PROBE_FILE.to_owned()]));
    for folder in drive.read(0, |medium| medium.folders()).wait()? {
        let files = drive.read(0, move |medium| column_files(medium, &folder)).wait()?;
        names.extend(files.iter().map(|(file, _)| file.text()));
    }
    for name in names {
        drive.write(0, move |medium| medium.remove(&name));
    }
    drive.write(0, |medium| medium.disown()).wait()
}
