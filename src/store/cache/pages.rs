//! Reading pages from a cache drive, on its own thread.

use std::ops::Range;

use crate::drive::{Buffer, Medium, PAGE, PoolId};
use crate::store::format::{ColumnFile, PAYLOAD, PlainRun};

/// Some pages of a file, if all of them are there and verify. Why they are not makes no difference.
pub fn read_verified(
    medium: &dyn Medium,
    pool: PoolId,
    file: ColumnFile,
    pages: Range<u32>,
) -> Option<Buffer> {
    let mut buffer = Buffer::new(pages.len() * PAGE);
    let len = medium.read(&file.name(), u64::from(pages.start) * PAGE as u64, &mut buffer).ok()?;

    let (checksum, mut found) = (file.checksum(pool), pages.zip(buffer.chunks(PAGE)));
    let is_whole = len == buffer.len() && found.all(|(number, page)| checksum.verify(number, page));
    is_whole.then_some(buffer)
}

/// The bytes of some runs, joined. `file` is any column of their segment.
pub(super) fn read_runs(
    medium: &dyn Medium,
    pool: PoolId,
    file: ColumnFile,
    runs: &[PlainRun],
) -> Option<Vec<u8>> {
    let mut bytes = Vec::with_capacity(runs.iter().map(|run| run.bytes.len()).sum());
    for run in runs {
        let file = ColumnFile { column: run.column, ..file };
        let pages = read_verified(medium, pool, file, run.pages())?;

        let (mut skip, end) = (run.bytes.start % PAYLOAD, bytes.len() + run.bytes.len());
        for page in pages.chunks(PAGE) {
            let payload = &page[std::mem::take(&mut skip)..PAYLOAD];
            bytes.extend_from_slice(&payload[..payload.len().min(end - bytes.len())]);
        }
    }
    Some(bytes)
}
