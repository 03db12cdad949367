//! What the table keeps of lost columns and stripes, and of scrubs, and how the notes store it.

use super::Table;
use crate::store::format::{
    DamageList, EndedScrub, MemberSlot, NotedDamage, Notes, Overflow, ScrubHistory, ScrubPosition,
    SegmentId,
};
use crate::store::segments::changes::Loss;

impl Table {
    /// Notes that a column's file is missing or short. It will be rebuilt from its start.
    pub fn lose_column(&mut self, id: SegmentId, column: usize) {
        self.own_revision += 1;
        let revision = self.revision();
        self.update(id, |segment| {
            segment.columns[column].synced = 0;
            segment.last_lowered = revision;
        });
    }

    pub fn loss(&self, id: SegmentId) -> Loss {
        let is_unproven = self.damage.of(id).is_some_and(|damage| damage.noted.unproven);
        match self.get(id).is_some_and(|segment| segment.damaged) {
            false => Loss::None,
            true if is_unproven => Loss::OutOfReach,
            true => Loss::Lost,
        }
    }

    /// Enters what a scan of the whole segment found, in place of what was known.
    pub fn set_loss(&mut self, id: SegmentId, loss: Loss) {
        if self.get(id).is_some() && loss != self.loss(id) {
            self.own_revision += 1;
            self.update(id, |segment| segment.damaged = loss != Loss::None);
            self.damage.set_unproven(id, loss == Loss::OutOfReach);
        }
    }

    /// Enters what a scan of part of the segment found. That can only make things worse.
    pub fn raise_loss(&mut self, id: SegmentId, loss: Loss) {
        self.set_loss(id, loss.max(self.loss(id)));
    }

    /// Whether a segment with live blocks has a stripe that no drive's return would bring back.
    pub fn has_proven_loss(&self) -> bool {
        let is_in_use = |id| self.get(id).is_some_and(|segment| segment.live > 0);
        let unproven = self
            .damage
            .iter()
            .filter(|&(id, _)| is_in_use(id) && self.loss(id) == Loss::OutOfReach);
        self.totals.damaged() > unproven.count() as u64
    }

    /// Schedules every failed repair again, as far as the drives take writes. That leaves out pages
    /// whose sectors are at fault, since only moving the data helps there.
    pub fn retry_repairs(&mut self, is_writable: impl Fn(MemberSlot) -> bool) {
        let repairable = self.damage.iter().filter(|(_, damage)| !damage.must_move);
        let with_bad_pages = repairable.filter_map(|(id, damage)| {
            let segment = self.get(id)?;
            let positions = damage.noted.pages.iter().filter_map(|(&column, runs)| {
                let pages = runs.first()?.start..runs.last()?.end;
                is_writable(segment.columns[column].slot)
                    .then(|| segment.layout.positions(column, &pages))
            });
            Some((id, positions.reduce(|a, b| a.start.min(b.start)..a.end.max(b.end))?))
        });
        let with_losses = self.in_groups(|s| s.damaged && !s.dead).into_iter();
        let with_losses = with_losses.map(|s| (s.id, 0..s.len));

        for (id, positions) in with_bad_pages.chain(with_losses).collect::<Vec<_>>() {
            self.damage.schedule_repair(id, positions);
        }
    }

    pub fn scrub_position(&self) -> Option<&ScrubPosition> {
        self.scrub_position.as_ref()
    }

    pub fn set_scrub_position(&mut self, position: Option<ScrubPosition>) {
        self.own_revision += u64::from(self.scrub_position != position);
        self.scrub_position = position;
    }

    pub fn scrub_history(&self) -> ScrubHistory {
        self.scrub_history
    }

    pub fn note_ended_scrub(&mut self, scrub: EndedScrub) {
        if scrub.unchecked_drives == 0 {
            self.scrub_history.unchecked_since = scrub.time;
        }
        self.scrub_history.last = Some(scrub);
        self.require_commit();
    }

    /// Has the next checkpoint write a record, even if nothing else has changed.
    pub fn require_commit(&mut self) {
        self.own_revision += 1;
    }

    /// The known damage, as the notes hold it.
    pub fn list_damage(&self) -> DamageList {
        let noted = self.damage.iter().filter(|(_, damage)| damage.noted != NotedDamage::default());
        DamageList::new(noted.filter_map(|(id, damage)| Some((self.get(id)?, &damage.noted))))
    }

    /// Takes in what the notes of a record say of the segments that are still there.
    pub fn restore_notes(&mut self, notes: &Notes) {
        for (id, noted) in &notes.damage.segments {
            let Some(segment) = self.segments.get(id) else { continue };
            for (&column, pages) in noted.pages.range(..segment.columns.len()) {
                self.damage.add(*id, column, pages);
            }
            if segment.damaged {
                self.damage.set_unproven(*id, noted.unproven);
            }
        }

        if let Some(overflow) = &notes.damage.overflow {
            self.suspect_all(overflow);
        }
        self.scrub_position.clone_from(&notes.scrub);
        self.scrub_history = notes.scrub_history.unwrap_or(self.scrub_history);
    }

    /// The notes had no space to say which pages are bad, so all that might be are taken to be.
    fn suspect_all(&mut self, overflow: &Overflow) {
        for (&id, segment) in self.segments.range(overflow.first..) {
            if segment.damaged {
                self.damage.set_unproven(id, true);
            }
            for column in overflow.slots.iter().filter_map(|&slot| segment.column_on(slot)) {
                let pages = 0..segment.layout.page_at(column, segment.len);
                self.damage.add(id, column, &[pages]);
            }
        }
    }
}
