//! Making a pool of blank directories.

use std::path::PathBuf;
use std::sync::Arc;

use crate::drive::{Drive, DriveId, Label, Peers, PoolId, Prober, Volume, check_descriptors};
use crate::store::crypto::{KeyKind, KeySlots, Passphrase, first_keys};
use crate::store::error::{Error, Result};
use crate::store::format::{Choices, MOST_DRIVES, MemberRecord, MemberSlot, Record};
use crate::store::members::{RecordFiles, RecordWrite, claim, wipe};
use crate::store::tuning::Tuning;

/// Labels the directories, and gives them the pool's first record. On failure they are blank again.
pub fn create_pool(
    volumes: Vec<Arc<dyn Volume>>,
    choices: Choices,
    keys: &[(KeyKind, &Passphrase)],
    tuning: &Tuning,
) -> Result<PoolId> {
    if volumes.len() > MOST_DRIVES {
        return Err(Error::Refused(format!("a pool has at most {MOST_DRIVES} drives")));
    }
    choices.policy.verify(volumes.len()).map_err(Error::Refused)?;
    choices.file_layout.check(&choices.policy, volumes.len()).map_err(Error::Refused)?;
    check_descriptors(volumes.len()).map_err(Error::Shortage)?;

    let mut rng = tuning.rng();
    let (pool, peers) = (PoolId::random(&mut rng), Peers::new(tuning.timeout));
    let sealed = (!keys.is_empty()).then(|| first_keys(pool, keys, tuning.key_cost)).transpose()?;
    let mut drives = Vec::new();
    let claimed = volumes.into_iter().try_for_each(|volume| {
        let (prober, drive) = (Prober::new(volume, &peers), DriveId::random(&mut rng));
        drives.push((prober.path().to_owned(), claim(&prober, Label { pool, drive }, &peers)?));
        Ok(())
    });
    let made = claimed.and_then(|()| write_first_record(pool, choices, sealed, &drives, tuning));

    for (_, drive) in drives {
        if made.is_err() {
            // If this fails too, the next attempt says that the directory is not blank.
            drop(wipe(&drive));
        }
        drive.release();
    }
    made.map(|()| pool)
}

/// Writes it to both record files of each drive. `sealed` has an encrypted pool's slots and root.
fn write_first_record(
    pool: PoolId,
    choices: Choices,
    sealed: Option<(KeySlots, Vec<u8>)>,
    drives: &[(PathBuf, Arc<Drive>)],
    tuning: &Tuning,
) -> Result<()> {
    let members = (0..).zip(drives).map(|(slot, (path, drive))| MemberRecord {
        space: drive.space(),
        ..MemberRecord::new(MemberSlot(slot), drive.label().drive, path.clone())
    });
    let mut record = Record::first(choices, members.collect());
    if let Some((slots, root)) = sealed {
        (record.settings.key_slots, record.root) = (Some(slots), root);
    }
    let write = RecordWrite::new(pool, &record, tuning);

    drives.iter().try_for_each(|(path, drive)| {
        let write = write.clone();
        let written = drive.write(0, move |medium| {
            let first = RecordFiles::default().write(medium, &write)?;
            first.map(|files| files.write(medium, &write)).transpose()
        });
        written.wait().map(drop).map_err(|error| Error::cannot_use(path, &error))
    })
}
