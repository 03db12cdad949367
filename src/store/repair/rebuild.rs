//! Completing the columns that drives lack, from the rest of their segment.

use std::ops::Range;

use super::scan::{Pace, RepairStep, SegmentScan, Stretch, column_writer, remove_if_deleted};
use crate::drive::PAGE;
use crate::store::error::{Error, Result};
use crate::store::format::Stripe;
use crate::store::members::Membership;
use crate::store::read::{ColumnReader, DecodeRequest};
use crate::store::segments::SegmentTable;
use crate::store::write::ColumnWriter;

/// The rebuilding of some columns of one segment.
pub(super) struct Rebuild<'a> {
    members: &'a Membership,
    segments: &'a SegmentTable,
    scan: SegmentScan,
    targets: Vec<Target>,
    /// The position up to which every target has been sent its stripes.
    position: u32,
}

/// One column that is being completed.
struct Target {
    writer: ColumnWriter,
    /// The position up to which it was synced before.
    start: u32,
    written: u64,
    /// The pages that nothing could be found for. They are written as zeros, which never verify.
    lost_pages: Vec<Range<u32>>,
}

impl<'a> Rebuild<'a> {
    /// Returns `None` if none of the columns is on a drive that takes writes.
    pub fn new(
        members: &'a Membership,
        segments: &'a SegmentTable,
        reader: ColumnReader,
        columns: &[usize],
        stride: u32,
    ) -> Option<Self> {
        let segment = reader.segment();
        let targets = columns.iter().filter_map(|&column| {
            let (writer, start) = (column_writer(&reader, column)?, segment.columns[column].synced);
            Some(Target { writer, start, written: 0, lost_pages: Vec::new() })
        });
        let targets: Vec<_> = targets.collect();
        let position = targets.iter().map(|target| target.start).min()?;

        let (positions, sources) = (position..segment.len, sources(&reader, columns));
        let mut scan = SegmentScan::new(reader, positions, stride);
        scan.read_ahead_in(sources);
        Some(Self { members, segments, scan, targets, position })
    }

    /// Stripes that cannot be decoded are passed over, and mark the segment as damaged.
    pub fn run(mut self, pace: Pace) -> Result<()> {
        let scanned = self.send_stripes(pace);

        // What was done before an interruption counts too.
        self.targets.retain(|target| target.start < self.position);
        let gains = self.sync_targets();
        pace(RepairStep { repaired: gains.iter().flatten().sum(), ..RepairStep::default() });
        self.targets.iter().for_each(|target| remove_if_deleted(self.segments, &target.writer));

        if self.is_segment_gone() {
            Ok(())
        } else if gains.contains(&None) {
            Err(Error::Interrupted)
        } else {
            scanned
        }
    }

    fn is_segment_gone(&self) -> bool {
        self.segments.view().is_gone(self.scan.segment().id)
    }

    fn send_stripes(&mut self, pace: Pace) -> Result<()> {
        while self.position < self.scan.segment().len && !self.is_segment_gone() {
            let found = self.scan.advance_to(self.position);
            let written = self.send_stripe(found)?;
            self.position = found.stripe.end();
            if !pace(RepairStep { written, ..RepairStep::default() }) {
                break;
            }
        }
        Ok(())
    }

    /// Sends one stripe to the columns that lack it, and returns how many bytes that is.
    fn send_stripe(&mut self, found: Stretch) -> Result<u64> {
        let (scan, stripe) = (&mut self.scan, found.stripe);
        let (pool, layout) = (scan.reader().pool(), scan.reader().layout().clone());
        let due: Vec<_> = self.targets.iter_mut().filter(|t| t.start < stripe.end()).collect();
        let columns: Vec<_> = due.iter().map(|target| target.writer.file().column).collect();
        let cells = scan.decode(found, &columns)?;

        let (mut cells, mut total) = (cells.as_deref(), 0);
        for (target, column) in due.into_iter().zip(columns) {
            let mut out =
                target.writer.file().buffer_for(pool, &layout, stripe.start..stripe.end());
            let header = out.len() - layout.pages(column, stripe).len() * PAGE;
            match &mut cells {
                Some(cells) => scan.make_pages(column, stripe, cells, &mut out[header..]),
                None => target.lost_pages.extend(scan.salvage(column, stripe, &mut out[header..])),
            }

            target.written += out.len() as u64;
            total += out.len() as u64;
            scan.write(&target.writer, layout.file_len(column, stripe.start), out);
        }
        Ok(total)
    }

    /// Syncs the columns, and raises their synced lengths. Returns the bytes that each has gained,
    /// or `None` for one whose drive did not take them.
    fn sync_targets(&self) -> Vec<Option<u64>> {
        let syncs: Vec<_> = self.targets.iter().map(|target| target.writer.sync()).collect();
        let answers: Vec<_> = syncs.into_iter().map(|sync| sync.wait().unwrap_or(false)).collect();

        let id = self.scan.segment().id;
        let (roster, mut table) = (self.members.view(), self.segments.edit());
        table.raise_loss(id, self.scan.loss());
        let enter =
            |(Target { writer, start, written, lost_pages }, is_synced): (&Target, bool)| {
                let (column, positions) = (writer.file().column, *start..self.position);
                writer.enter_sync(&positions, is_synced, &roster, &mut table).then_some(())?;

                // A page that was bad counts as repaired only once it has been read back.
                let damage = table.damage_mut();
                if damage.of(id).is_some_and(|known| known.noted.pages.contains_key(&column)) {
                    damage.schedule_repair(id, positions);
                }
                // Since the lost pages are known from the start, they are never counted against the drive.
                damage.add(id, column, lost_pages);
                Some(written - lost_pages.iter().map(|run| (run.len() * PAGE) as u64).sum::<u64>())
            };
        self.targets.iter().zip(answers).map(enter).collect()
    }
}

/// The columns that rebuilding will read, if none of their pages is bad. They are found by asking
/// what one byte of the segment's last stripe would take.
fn sources(reader: &ColumnReader, columns: &[usize]) -> Vec<usize> {
    let last = Stripe { start: reader.segment().len - 1, span: 1 };
    let whole = DecodeRequest::for_columns(reader.layout(), last, columns);
    let one_byte = DecodeRequest { cell_size: 1, window: 0..1, ..whole };

    let mut sources: Vec<_> = one_byte.pages_needed(reader).iter().map(|p| p.column).collect();
    sources.sort_unstable();
    sources.dedup();
    sources
}
