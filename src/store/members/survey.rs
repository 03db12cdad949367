//! Comparing the names and lengths of a drive's column files with the segment table.
//!
//! On a large disk that takes many seeks. So only the newest folders are surveyed before a drive is
//! attached, and the others afterwards, while the pool is in use.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use super::member::Garbage;
use crate::drive::{Medium, is_unanswered};
use crate::store::format::{ColumnFile, Folder, MemberSlot, Segment, SegmentId};

/// Opening a folder costs about as much as asking for the lengths of this many files.
const FILES_FOR_A_FOLDER: usize = 128;

/// Column files and their lengths.
pub type Files = BTreeMap<ColumnFile, u64>;

/// What has been listed of a drive.
#[derive(Default)]
pub struct Listing {
    pub files: Files,
    /// The folders that are there, but have not been looked into.
    pub unlisted: BTreeSet<Folder>,
}

impl Listing {
    /// Lists the `urgent` folders, and the newest until they come to about `most_files` files.
    pub fn read(
        medium: &dyn Medium,
        most_files: usize,
        urgent: &BTreeSet<Folder>,
    ) -> io::Result<Self> {
        let names = or_nothing(medium.folders())?;
        let folders: BTreeSet<_> = names.iter().filter_map(|name| Folder::parse(name)).collect();

        let (mut listing, mut cost) = (Self::default(), 0);
        for folder in folders.into_iter().rev() {
            if cost < most_files || urgent.contains(&folder) {
                let files = or_nothing(column_files(medium, &folder.name()))?;
                cost += FILES_FOR_A_FOLDER + files.len();
                listing.files.extend(files);
            } else {
                listing.unlisted.insert(folder);
            }
        }
        Ok(listing)
    }

    /// Whether the drive is known to have no column file.
    pub fn is_empty(&self) -> bool {
        self.files.is_empty() && self.unlisted.is_empty()
    }
}

/// Lists one folder of a drive that is in use.
pub(super) fn list_folder(medium: &dyn Medium, folder: Folder) -> io::Result<Files> {
    match column_files(medium, &folder.name()) {
        Ok(files) => Ok(files.into_iter().collect()),
        Err(error) if is_unanswered(&error) => Err(error),
        // The folder's files count as missing, unless the drive fails as a whole.
        Err(_) => medium.check().map(|()| Files::new()),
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
    #[cfg(test)]
    crate::counted::Step::ListFile.add(files.len());
    Ok(files.filter_map(|(name, len)| Some((ColumnFile::parse(&name)?, len))).collect())
}

/// How some of a drive's files compare with the segments that should have them.
#[derive(Default)]
pub(super) struct Comparison {
    /// The segments of which it has a whole column.
    pub whole: BTreeSet<SegmentId>,
    /// The files that are missing, or shorter than what was synced.
    pub short: Vec<ColumnFile>,
    pub garbage: Vec<Garbage>,
}

impl Comparison {
    /// `files` and `segments` are those of the same folders. The lengths of the segments from
    /// `first_new` on are passed over, since they may have grown since they were listed.
    pub fn new<'a>(
        slot: MemberSlot,
        mut files: Files,
        segments: impl Iterator<Item = &'a Segment>,
        first_new: SegmentId,
    ) -> Self {
        let (mut found, mut tails) = (Self::default(), Vec::new());
        for segment in segments {
            let Some(column) = segment.column_on(slot) else { continue };
            let (file, full) = (segment.file(column), segment.full_bytes(column));
            let len = files.remove(&file).unwrap_or(0);
            if segment.id >= first_new {
                continue;
            }

            if len > full && !segment.open {
                // A crash came before these stripes were committed.
                tails.push(Garbage { file, keep: full });
            }
            if len >= full {
                found.whole.insert(segment.id);
            } else if len < segment.synced_bytes(column) {
                found.short.push(file);
            }
        }

        let unnamed = files.into_keys().map(|file| Garbage { file, keep: 0 });
        Self { garbage: unnamed.chain(tails).collect(), ..found }
    }
}
