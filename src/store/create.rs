//! Making a pool of blank directories.

use std::path::PathBuf;
use std::sync::Arc;

use super::history::History;
use super::record::{Author, Charter, MOST_DRIVES, Member, Record};
use super::segment::Seat;
use super::slots::Slots;
use super::table::Entries;
use super::{Error, Policy, Result, Store, Tuning, arrival};
use crate::drive::{Drive, DriveId, Label, Peers, PoolId, Prober, Volume, check_descriptors};

/// Labels a blank directory, and attaches it.
pub(super) fn claim(bay: &Prober, label: Label, peers: &Arc<Peers>) -> Result<Arc<Drive>> {
    let claimed = bay.run(move |volume| {
        volume.claim(label)?;
        volume.attach()?.ok_or_else(|| std::io::ErrorKind::NotFound.into())
    });
    let drive = claimed.wait().map(|medium| Drive::new(medium, peers));
    let drive = drive.and_then(|drive| drive.measure(None).wait().map(|()| drive));
    drive.map_err(|error| cannot_use(bay, &error))
}

fn cannot_use(bay: &Prober, error: &std::io::Error) -> Error {
    Error::Refused(format!("cannot use {}: {error}", bay.path().display()))
}

impl Member {
    pub(super) fn new(seat: Seat, id: DriveId, path: PathBuf) -> Self {
        Self {
            seat,
            id,
            path,
            offline: false,
            leaving: false,
            former: None,
            tally: Default::default(),
            space: Default::default(),
        }
    }
}

impl Store {
    /// Makes an empty pool of blank directories. On failure they are blank again.
    pub fn create(
        volumes: Vec<Arc<dyn Volume>>,
        policy: Policy,
        tuning: &Tuning,
    ) -> Result<PoolId> {
        if volumes.len() > MOST_DRIVES {
            return Err(Error::Refused(format!("a pool has at most {MOST_DRIVES} drives")));
        }
        policy.verify(volumes.len())?;
        check_descriptors(volumes.len()).map_err(Error::Shortage)?;
        let mut rng = tuning.rng();
        let (pool, peers) = (PoolId::random(&mut rng), Peers::new(tuning.timeout));
        let mut drives = Vec::new();
        let claimed = volumes.into_iter().try_for_each(|volume| {
            let (bay, drive) = (Prober::new(volume, &peers), DriveId::random(&mut rng));
            claim(&bay, Label { pool, drive }, &peers).map(|drive| drives.push((bay, drive)))
        });
        let made = claimed
            .and_then(|()| write_first_records(pool, policy, &drives, tuning.record_file_bytes));
        for (_, drive) in drives {
            if made.is_err() {
                // What cannot be undone is named by the next attempt.
                drop(arrival::wipe(&drive));
            }
            drive.release();
        }
        made.map(|()| pool)
    }
}

fn write_first_records(
    pool: PoolId,
    policy: Policy,
    drives: &[(Arc<Prober>, Arc<Drive>)],
    reserve: usize,
) -> Result<()> {
    let members = (0..).zip(drives).map(|(seat, (bay, drive))| Member {
        space: drive.space(),
        ..Member::new(Seat(seat), drive.label().drive, bay.path().into())
    });
    let members: Vec<_> = members.collect();
    let participants = members.iter().map(|member| member.id).collect();
    let record = Record {
        author: Author { epoch: 0, salt: 0 },
        history: History { participants, ..History::default() },
        earlier: Vec::new(),
        charter: Charter { policy, restripe: None, next_seat: members.len() as u32 },
        members,
        next_sequence: 0,
        snapshot: Vec::new(),
        changes: Entries::default(),
        root: Vec::new(),
        notes: None,
    };
    let (bytes, by) = (Arc::new(record.encode(pool)), (pool, record.author));
    drives.iter().try_for_each(|(bay, drive)| {
        let bytes = bytes.clone();
        let written = drive.write(0, move |medium| {
            let first = Slots::default().write(medium, by, &bytes, reserve)?;
            first.map(|slots| slots.write(medium, by, &bytes, reserve)).transpose()
        });
        written.wait().map(drop).map_err(|error| cannot_use(bay, &error))
    })
}
