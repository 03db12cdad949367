//! Whether an arriving drive may take its seat, and what the table must then know of it.

use std::cmp::Ordering;
use std::sync::Arc;

use super::arrival::Arrival;
use super::seats::{Attached, Donor, Occupant, Sight, State};
use super::segment::Seat;
use crate::drive::Drive;

impl State {
    /// The seat that an arriving drive holds or is being replaced in, or why it may not join.
    pub(super) fn judge(&mut self, arrival: &Arrival) -> Result<Seat, Sight> {
        let foreign = |why: &str| Err(Sight::Foreign(why.to_owned()));
        let id = arrival.id();
        let named = |o: &&Occupant| {
            o.member.id == id || o.member.former.as_ref().is_some_and(|f| f.0 == id)
        };
        let Some(occupant) = self.seats.values().find(named) else {
            return foreign("it has this pool's label but is not one of its drives any more");
        };
        if let Some(why) = &arrival.contents.unsupported {
            return foreign(why);
        }
        let (seat, member) = (occupant.member.seat, &occupant.member);
        let twin = match &member.former {
            Some((former, path)) if *former == id => occupant.donor.as_ref().map(|_| path),
            _ => occupant.drive().filter(|d| d.is_writable() || d.is_busy()).map(|_| &member.path),
        };
        match twin {
            Some(path) if *path == arrival.path => {
                return Err(Sight::Faulty("it is stuck".to_owned()));
            }
            Some(path) => return foreign(&format!("it is a second copy of {}", path.display())),
            None if self.closed || (member.offline && member.id == id) => {
                return Err(Sight::Nothing);
            }
            None => {}
        }
        match arrival.record().map(|record| record.history.compare(&self.history)) {
            Some(None) => foreign(
                "it holds another history of this pool, which is never merged; to give that up, \
                 empty the drive and run `peelfs drive replace DIR DIR`",
            ),
            Some(Some(Ordering::Greater)) => {
                if self.read_only.is_none() {
                    self.fence(id);
                }
                foreign("it holds a newer state of this pool than is mounted; mount again")
            }
            _ => Ok(seat),
        }
    }

    /// Seats a drive that has been judged. Returns the failing attachment that it takes over from.
    pub(super) fn admit(&mut self, seat: Seat, arrival: &Arrival) -> Option<Arc<Drive>> {
        let (drive, slots) = (arrival.drive.clone(), arrival.contents.slots);
        self.seating += 1;
        let occupant = self.seats.get_mut(&seat)?;
        if occupant.member.id != arrival.id() {
            occupant.member.former = Some((arrival.id(), arrival.path.clone()));
            let holds = Default::default();
            occupant.donor = Some(Donor { drive, holds });
            return None;
        }
        let replaced = occupant.detach().inspect(|_| occupant.depart());
        // A power cut may tear one record, and a new drive has none yet. Neither is its fault.
        // Ballast is made only on a drive that has taken a record.
        let had_records = drive.space().ballast > 0;
        let is_faulty = arrival.contents.unreadable || (slots.whole == [false; 2] && had_records);
        drive.count(|tally| tally.checksum_errors += u64::from(is_faulty));
        occupant.member.path.clone_from(&arrival.path);
        occupant.attached = Some(Attached {
            drive,
            slots,
            current: arrival.record().is_some_and(|r| r.history == self.history),
            litter: Vec::new(),
        });
        replaced
    }

    /// Squares the table with the files of a drive that has been admitted.
    pub(super) fn reconcile(&mut self, seat: Seat, arrival: &Arrival) {
        let mut litter = arrival.files.clone();
        let (mut whole, mut short, mut tails) = (Vec::new(), Vec::new(), Vec::new());
        for segment in self.table.all() {
            let Some(column) = segment.column_on(seat) else {
                continue;
            };
            let len = litter.remove(&segment.file(column)).unwrap_or(0);
            let proper = segment.layout.file_len(column, segment.len);
            // What a crash left unfinished.
            tails.extend((len > proper && !segment.open).then(|| (segment.file(column), proper)));
            if len >= proper {
                whole.push(segment.id);
            } else if len < segment.layout.file_len(column, segment.columns[column].good) {
                short.push((segment.id, column));
            }
        }
        match self.seats.get_mut(&seat) {
            Some(Occupant { member, attached: Some(attached), .. })
                if member.id == arrival.id() =>
            {
                attached.litter = litter.into_keys().map(|file| (file, 0)).chain(tails).collect();
                attached.drive.count(|tally| tally.read_errors += short.len() as u64);
                short.into_iter().for_each(|(id, column)| self.table.lose(id, column));
            }
            Some(Occupant { donor: Some(donor), .. }) => donor.holds = whole.into_iter().collect(),
            _ => {}
        }
        // What could not be repaired may be, now that there is another drive.
        self.retry_repairs();
    }
}
