//! Making a directory a drive of the pool, keeping its label whole, and making it blank again.

use std::io;
use std::sync::Arc;

use super::record_files::RECORD_FILES;
use super::survey::column_files;
use crate::drive::{Drive, Label, PROBE_FILE, Peers, Prober, ballast_files};
use crate::store::error::{Error, Result};

/// Labels a blank directory, and attaches it.
pub fn claim(prober: &Prober, label: Label, peers: &Arc<Peers>) -> Result<Arc<Drive>> {
    let claimed = prober.run(move |volume| {
        volume.claim(label)?;
        volume.attach()?.ok_or_else(|| io::ErrorKind::NotFound.into())
    });
    let drive = claimed.wait().map(|medium| Drive::new(medium, peers));
    let drive = drive.and_then(|drive| drive.measure(None).wait().map(|()| drive));
    drive.map_err(|error| Error::cannot_use(prober.path(), &error))
}

/// Writes the label again if a copy of it is damaged.
pub fn repair_label(drive: &Drive) {
    if !drive.label_is_whole() {
        drive.count(|counters| counters.checksum_errors += 1);
        // A failure shows in the drive's condition.
        drop(drive.write(0, |medium| medium.repair_label()).wait());
    }
}

/// Removes all that peelfs keeps on a drive. The label goes last, so that a drive which is half
/// wiped is still known for what it is.
pub fn wipe(drive: &Drive) -> io::Result<()> {
    let mut names: Vec<_> = RECORD_FILES.map(str::to_owned).into();
    names.extend(ballast_files().into_iter().chain([PROBE_FILE.to_owned()]));
    for folder in drive.read(0, |medium| medium.folders()).wait()? {
        let files = drive.read(0, move |medium| column_files(medium, &folder)).wait()?;
        names.extend(files.iter().map(|(file, _)| file.name()));
    }

    for name in names {
        drive.write(0, move |medium| medium.remove(&name));
    }
    drive.write(0, |medium| medium.disown()).wait()
}
