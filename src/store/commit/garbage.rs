//! Step 3 of a commit: deleting the files that the acknowledged record no longer names.

use std::sync::Arc;

use crate::drive::{Drive, is_shortage};
use crate::store::format::{MemberSlot, SegmentId};
use crate::store::members::{Garbage, Membership};
use crate::store::segments::{SegmentTable, Table};

/// Takes the `dead` segments out of the table, and queues the deletion of their files and of any
/// other garbage. Returns whether there was any. A drive that is away keeps its garbage, which is
/// found again when it is next attached.
pub(super) fn collect_garbage(
    members: &Arc<Membership>,
    segments: &SegmentTable,
    dead: &[SegmentId],
) -> bool {
    let (mut roster, mut table) = (members.edit(), segments.edit());
    let mut all = Vec::new();
    for segment in dead.iter().filter_map(|&id| table.delete(id)) {
        let columns = segment.columns.iter().enumerate();
        all.extend(
            columns.map(|(i, column)| (column.slot, Garbage { file: segment.file(i), keep: 0 })),
        );
    }
    all.extend(roster.take_garbage());

    for (slot, garbage) in &all {
        let name = || garbage.file.name();
        assert!(!is_needed(&table, *slot, garbage), "{} was to be deleted while in use", name());
    }
    let has_any = !all.is_empty();
    let on_drives = all
        .into_iter()
        .filter_map(|(slot, garbage)| Some((roster.writable(slot)?.clone(), slot, garbage)));
    let on_drives: Vec<_> = on_drives.collect();
    drop((table, roster));

    on_drives.into_iter().for_each(|(drive, slot, garbage)| delete(members, &drive, slot, garbage));
    has_any
}

/// Whether the table names any of the bytes that deleting this garbage would take.
fn is_needed(table: &Table, slot: MemberSlot, Garbage { file, keep }: &Garbage) -> bool {
    table.get(file.segment).is_some_and(|segment| {
        let is_this_file = |column: &usize| segment.file(*column) == *file;
        segment.column_on(slot).filter(is_this_file).is_some_and(|c| *keep < segment.full_bytes(c))
    })
}

fn delete(members: &Arc<Membership>, drive: &Drive, slot: MemberSlot, garbage: Garbage) {
    let members = Arc::downgrade(members);
    drive.write(0, move |medium| {
        let deleted = match garbage.keep {
            0 => medium.remove(&garbage.file.name()),
            keep => medium.shorten(&garbage.file.name(), keep),
        };
        // After a shortage the drive is well, so it will not be attached anew and listed again.
        if deleted.as_ref().is_err_and(is_shortage)
            && let Some(members) = members.upgrade()
        {
            members.edit().return_garbage(slot, garbage);
        }
        deleted
    });
}
