//! Copying pages from the members to a cache drive, and deleting what it no longer needs.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::sync::Arc;

use rangemap::RangeSet;

use crate::drive::{Buffer, Drive, Medium, PAGE, PoolId, check_working, is_full};
use crate::store::cache::{CacheDrive, Miss, read_verified};
use crate::store::crypto::Sealing;
use crate::store::format::{Address, Class, ColumnFile, Segment, SegmentId};
use crate::store::members::{Listing, repair_label};
use crate::store::read::{OnDamage, StripeReader};
use crate::store::segments::SegmentTable;

/// The most pages that are copied at once.
const MOST_PAGES: u32 = 256;
/// Of the drive's filesystem, the tree leaves one part in this many free, and small files one in that.
/// It may be the system's disk.
const PARTS_LEFT_BY_TREE: u64 = 100;
const PARTS_LEFT_BY_FILES: u64 = 10;

/// Why filling has ended early.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FillEnd {
    /// It has no more space for blocks of this class.
    Full(Class),
    /// The drive has failed or left.
    Failed,
    /// The caller has said so.
    Stopped,
}

type Result<T> = std::result::Result<T, FillEnd>;

/// What became of some pages. Later variants are worse.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Copied {
    WereThere,
    Now,
    /// Their member did not give them.
    Not,
}

/// Fills one attachment of one cache drive. It keeps nothing on the drive about its progress. So each
/// new filler first reads what is there, which also finds whatever has rotted.
pub struct CacheFiller {
    pool: PoolId,
    segments: Arc<SegmentTable>,
    reader: Arc<StripeReader>,
    sealing: Arc<Sealing>,
    cache: Arc<CacheDrive>,
    drive: Arc<Drive>,
    files: BTreeSet<ColumnFile>,
    /// For each segment, the position up to which all that is wanted of it has been seen on the drive.
    done: BTreeMap<SegmentId, u32>,
}

impl CacheFiller {
    /// `None` if the drive is not there, or takes no writes.
    pub fn new(
        (pool, segments): (PoolId, Arc<SegmentTable>),
        (reader, sealing): (Arc<StripeReader>, Arc<Sealing>),
        cache: &Arc<CacheDrive>,
    ) -> Option<Self> {
        let drive = cache.drive().filter(|drive| drive.is_writable())?;
        // This also makes the drive's folder again, if that has been deleted.
        repair_label(&drive);
        drive.write(0, check_working).wait().ok()?;

        let listing = drive.read(0, |medium| Listing::read(medium, usize::MAX, &BTreeSet::new()));
        let listing = listing.wait().inspect_err(|error| drive.fail(error)).ok()?;
        let (files, done) = (listing.files.into_keys().collect(), BTreeMap::new());
        Some(Self { pool, segments, reader, sealing, cache: cache.clone(), drive, files, done })
    }

    /// Whether it is the filler for this cache drive as that is attached now.
    pub fn fills(&self, cache: &CacheDrive) -> bool {
        self.drive.is_writable() && cache.drive().is_some_and(|it| Arc::ptr_eq(&it, &self.drive))
    }

    /// The version of the segment table. While that stays the same, so does what the drive should have.
    pub fn version(&self) -> u64 {
        self.segments.view().version()
    }

    /// Asks the drive how many bytes it has free.
    pub fn free_bytes(&self) -> Option<u64> {
        self.measure().ok().map(|()| self.drive.space().free)
    }

    /// Whether a call on the drive is still running, as it may be for long on one that hangs.
    pub fn is_busy(&self) -> bool {
        self.drive.is_busy()
    }

    /// Has all that is on the drive read again.
    pub fn start_over(&mut self) {
        self.done.clear();
        self.cache.set_filled(None);
    }

    /// Deletes the copies of segments that have gone, and copies the tree's, the newest first.
    /// Returns whether the members gave all of them.
    pub fn copy_tree(&mut self, goes_on: &dyn Fn() -> bool) -> Result<bool> {
        let table = self.segments.view();
        let is_in_use = |id| table.get(id).filter(|segment| segment.live > 0);
        let is_garbage =
            |file: &&ColumnFile| is_in_use(file.segment).is_none_or(|it| it.salt != file.salt);
        let garbage: Vec<_> = self.files.iter().filter(is_garbage).copied().collect();
        self.done.retain(|&id, _| is_in_use(id).is_some());

        let mut due = table.in_groups(|segment| segment.class == Class::Tree && segment.live > 0);
        due.retain(|segment| self.done_to(segment.id) < segment.durable);
        let due: Vec<Segment> = due.into_iter().rev().cloned().collect();
        drop(table);

        garbage.into_iter().try_for_each(|file| self.delete(file))?;
        self.measure()?;
        let mut is_complete = true;
        for segment in due {
            let (layout, from) = (&segment.layout, self.done_to(segment.id));
            let mut worst = Copied::WereThere;
            for column in (0..layout.width()).filter(|&column| !layout.lanes[column].is_empty()) {
                let pages = layout.page_at(column, from)..layout.page_at(column, segment.durable);
                worst = worst.max(self.copy(
                    (segment.file(column), Class::Tree),
                    pages,
                    false,
                    goes_on,
                )?);
            }
            match worst {
                Copied::Not => is_complete = false,
                _ => drop(self.done.insert(segment.id, segment.durable)),
            }
        }
        Ok(is_complete)
    }

    /// Copies the blocks that reads have not found. If the tree's copy has been damaged, the rest may
    /// have been too, so it starts over. Returns whether it does.
    pub fn copy_missed(&mut self, goes_on: &dyn Fn() -> bool) -> Result<bool> {
        let mut is_damaged = false;
        for (block, miss) in self.cache.take_misses() {
            for (file @ (_, class), pages) in self.pages_of(&block) {
                let copied = match self.copy(file, pages, miss == Miss::Forged, goes_on) {
                    Err(FillEnd::Full(_)) => Copied::Not,
                    copied => copied?,
                };
                is_damaged |=
                    class == Class::Tree && copied == Copied::Now && self.has_seen(&block);
            }
        }
        if is_damaged {
            self.start_over();
        }
        Ok(is_damaged)
    }

    /// The data segments with stripes that have not been searched for small files, and where those end.
    pub fn unsearched(&self) -> Result<BTreeMap<SegmentId, u32>> {
        let table = self.segments.view();
        let is_new = |it: &&Segment| it.class == Class::Data && self.done_to(it.id) < it.durable;
        let new: BTreeMap<_, _> =
            table.in_use().filter(is_new).map(|it| (it.id, it.durable)).collect();
        let may_fit = new.is_empty() || self.has_space(Class::Data, PAGE as u64);
        if may_fit { Ok(new) } else { Err(FillEnd::Full(Class::Data)) }
    }

    /// Notes that the small files in these segments have been copied, up to these positions.
    pub fn note_searched(&mut self, ends: BTreeMap<SegmentId, u32>) {
        self.done.extend(ends);
    }

    /// Copies the blocks of small files. Returns the segments whose members did not give them all.
    pub fn copy_blocks(
        &mut self,
        blocks: &[Address],
        goes_on: &dyn Fn() -> bool,
    ) -> Result<BTreeSet<SegmentId>> {
        let mut wanted = BTreeMap::<_, RangeSet<u32>>::new();
        for ((file, _), pages) in
            blocks.iter().filter(|it| !self.has_seen(it)).flat_map(|it| self.pages_of(it))
        {
            wanted.entry(file).or_default().insert(pages);
        }

        let mut incomplete = BTreeSet::new();
        for (&file, runs) in &wanted {
            for pages in runs.iter() {
                let copied = self.copy((file, Class::Data), pages.clone(), false, goes_on)?;
                incomplete.extend((copied == Copied::Not).then_some(file.segment));
            }
        }
        wanted.first_key_value().map_or(Ok(()), |_| self.measure()).map(|()| incomplete)
    }

    fn done_to(&self, id: SegmentId) -> u32 {
        self.done.get(&id).copied().unwrap_or(0)
    }

    fn has_seen(&self, block: &Address) -> bool {
        block.stripe.end() <= self.done_to(block.segment)
    }

    /// The pages from which a block is read. There are none unless it is durable, and in plain cells.
    fn pages_of(&self, block: &Address) -> Vec<((ColumnFile, Class), Range<u32>)> {
        let table = self.segments.view();
        let segment = table.get(block.segment).filter(|it| block.stripe.end() <= it.durable);
        let pages = segment.and_then(|segment| {
            let stored = self.sealing.as_stored(segment, block)?;
            let runs = segment.layout.plain_runs(block.stripe, stored.bytes())?.into_iter();
            Some(runs.map(|run| ((segment.file(run.column), segment.class), run.pages())).collect())
        });
        pages.unwrap_or_default()
    }

    /// Copies the pages that the drive lacks. If it `is_forged`, it lacks all of them.
    fn copy(
        &mut self,
        (file, class): (ColumnFile, Class),
        pages: Range<u32>,
        is_forged: bool,
        goes_on: &dyn Fn() -> bool,
    ) -> Result<Copied> {
        let mut worst = Copied::WereThere;
        for start in pages.clone().step_by(MOST_PAGES as usize) {
            let (pool, pages) = (self.pool, start..pages.end.min(start + MOST_PAGES));
            goes_on().then_some(()).ok_or(FillEnd::Stopped)?;

            if !is_forged && self.files.contains(&file) {
                let (bytes, pages) = (pages.len() * PAGE, pages.clone());
                let read = move |medium: &dyn Medium| {
                    Ok(read_verified(medium, pool, file, pages).is_some())
                };
                if self.drive.read(bytes, read).wait().or(Err(FillEnd::Failed))? {
                    continue;
                }
            }

            self.make_space(class, (pages.len() * PAGE) as u64)?;
            worst = worst.max(match self.read_from_member(file, &pages) {
                Some(bytes) => {
                    self.write((file, class), pages.start, bytes).map(|()| Copied::Now)?
                }
                None => Copied::Not,
            });
        }
        Ok(worst)
    }

    fn read_from_member(&self, file: ColumnFile, pages: &Range<u32>) -> Option<Buffer> {
        let mut reader = self.reader.columns(file.segment, OnDamage::ScheduleRepair)?;
        reader.load(file.column, pages.clone());

        let mut bytes = Buffer::new(pages.len() * PAGE);
        for (number, page) in pages.clone().zip(bytes.chunks_mut(PAGE)) {
            page.copy_from_slice(reader.column(file.column).page(number)?);
        }
        Some(bytes)
    }

    fn write(
        &mut self,
        (file, class): (ColumnFile, Class),
        page: u32,
        bytes: Buffer,
    ) -> Result<()> {
        self.files.insert(file);
        let written = self.drive.write(bytes.len(), move |medium| {
            // Only a write at its start makes a file. No read wants the header that belongs there.
            let name = file.name();
            if medium.length(&name)? == 0 {
                medium.write(&name, 0, &Buffer::padded(&[], 1))?;
            }
            medium.write(&name, u64::from(page) * PAGE as u64, &bytes)
        });
        written.wait().map_err(|error| match is_full(&error) {
            true => FillEnd::Full(class),
            false => self.give_up(&error),
        })
    }

    fn has_space(&self, class: Class, bytes: u64) -> bool {
        let parts = if class == Class::Tree { PARTS_LEFT_BY_TREE } else { PARTS_LEFT_BY_FILES };
        let space = self.drive.space();
        space.free >= bytes + space.size / parts
    }

    /// Small files make way for the tree, those in the oldest segments first.
    fn make_space(&mut self, class: Class, bytes: u64) -> Result<()> {
        while !self.has_space(class, bytes) {
            let table = self.segments.view();
            let has_data = |file: &&ColumnFile| {
                table.get(file.segment).is_some_and(|it| it.class == Class::Data)
            };
            let victim = self.files.iter().find(has_data).copied().filter(|_| class == Class::Tree);
            drop(table);

            self.delete(victim.ok_or(FillEnd::Full(class))?)?;
            self.measure()?;
        }
        Ok(())
    }

    fn delete(&mut self, file: ColumnFile) -> Result<()> {
        self.files.remove(&file);
        self.done.remove(&file.segment);
        let removed = self.drive.write(0, move |medium| medium.remove(&file.name())).wait();
        removed.map_err(|error| self.give_up(&error))
    }

    fn measure(&self) -> Result<()> {
        self.drive.measure(None).wait().map_err(|error| self.give_up(&error))
    }

    fn give_up(&self, error: &io::Error) -> FillEnd {
        self.drive.fail(error);
        FillEnd::Failed
    }
}
