//! What the user decides about drives and codes.
//!
//! Each change here is made in memory and is durable with the next commit. The data follows later,
//! through the work that [`super::chores`] finds.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::arrival;
use super::create::claim;
use super::error::size;

use super::record::{MOST_DRIVES, Member, Restripe};
use super::seats::{Attached, Donor, Occupant, Place, Sight, State};
use super::segment::Seat;
use super::slots::Slots;
use super::{Error, Policy, Result, Store};
use crate::drive::{DriveId, Label, Prober, Volume, check_descriptors};

fn refuse<T>(why: String) -> Result<T> {
    Err(Error::Refused(why))
}

impl State {
    /// The seat that a name stands for, and the path to call it by. A name is a drive's id, or its
    /// path. Two drives can share a path, when one has come up where the other was last seen.
    fn seat_named(&self, name: &Path) -> Result<(Seat, PathBuf)> {
        let id = name.to_str().and_then(|text| text.parse::<DriveId>().ok());
        let is_named = |(seat, path): &(Seat, PathBuf)| match id {
            Some(id) => self.seats[seat].member.id == id,
            None => path == name,
        };
        let mut named: Vec<_> = self.paths().into_iter().filter(is_named).collect();
        let ids: Vec<_> =
            named.iter().map(|(seat, _)| self.seats[seat].member.id.to_string()).collect();
        match (named.pop(), ids.len()) {
            (Some(only), 1) => Ok(only),
            (Some(_), _) => refuse(format!(
                "{} stands for more than one drive; name one by its id: {}",
                name.display(),
                ids.join(" or ")
            )),
            (None, _) => refuse(format!(
                "{} is not a drive of this pool; see `peelfs status`",
                name.display()
            )),
        }
    }

    pub(super) fn occupant(&mut self, seat: Seat) -> &mut Occupant {
        self.seats.get_mut(&seat).expect("the seat was just looked up")
    }

    fn staying(&self) -> usize {
        self.seats.values().filter(|o| !o.member.leaving).count()
    }

    pub(super) fn reseat(&mut self) {
        self.seating += 1;
        self.dirty = true;
    }

    fn restripe(&mut self, level: bool) {
        let level = level || self.charter.restripe.is_some_and(|earlier| earlier.level);
        let before = self.next_segment();
        self.charter.restripe = Some(Restripe { before, level });
        self.reseat();
    }

    /// Takes a path out of use, unless a drive of the pool is there.
    pub(super) fn retire(&mut self, path: PathBuf) {
        if self.seats.values().all(|o| o.member.path != path) {
            self.places.retain(|place| place.bay.path() != path);
            self.retired.push(path);
        }
    }

    /// Refuses unless `policy` could hold the data on the staying drives, `without` one more.
    fn check_fit(&mut self, store: &Store, policy: &Policy, without: Option<Seat>) -> Result<()> {
        let rooms = self.candidates(&store.tuning, |seat| self.table.ledger.of(seat).due());
        let rooms = rooms.into_iter().filter(|c| Some(c.seat) != without);
        let usable = policy.usable(rooms.map(|c| c.room).collect());
        let room = usable.saturating_sub(self.room(&store.tuning).reserve);
        let needed = self.table.alive().map(|s| s.live * s.cost_factor()).sum();
        if needed > room {
            return refuse(format!(
                "the pool holds {}, but would have room for only {}; delete files or add a drive first",
                size(needed),
                size(room)
            ));
        }
        Ok(())
    }
}

impl Store {
    /// Lets go of a drive at once, or takes it back.
    pub fn set_offline(&self, name: &Path, offline: bool) -> Result<()> {
        let mut state = self.state.lock();
        let (seat, path) = state.seat_named(name)?;
        let occupant = state.occupant(seat);
        let id = Some(occupant.member.id);
        let changed = std::mem::replace(&mut occupant.member.offline, offline) != offline;
        occupant.departures.clear();
        let drive = offline.then(|| occupant.detach()).flatten();
        state.dirty |= changed;
        drop(state);
        if offline {
            drive.inspect(|drive| drive.release());
            return Ok(());
        }
        self.probe_all();
        if self.state.lock().writable(seat).is_some() {
            return Ok(());
        }
        let row = self.health().drives.into_iter().find(|row| row.id == id);
        let why = row.and_then(|row| row.note).unwrap_or_else(|| "it is not there".to_owned());
        refuse(format!("{} will be used once it can be, but now {why}", path.display()))
    }

    /// Labels a directory for the pool. One that an interrupted attempt labelled is taken too.
    fn enlist(&self, volume: Arc<dyn Volume>) -> Result<(Arc<Prober>, Attached)> {
        let mut state = self.state.lock();
        let known = state.place(volume.path()).map(|place| place.bay.clone());
        let bay = known.unwrap_or_else(|| Prober::new(volume, &self.peers));
        let drive = DriveId::random(&mut state.rng);
        let members = state.rules().members;
        check_descriptors(state.places.len() + 1).map_err(Error::Shortage)?;
        drop(state);
        for found in arrival::inspect(std::slice::from_ref(&bay), self.pool, &self.peers) {
            let why = match found {
                Ok(found) => {
                    let unused = found.files.is_empty() && !members.contains(&found.id());
                    let wiped = unused && arrival::wipe(&found.drive).is_ok();
                    found.drive.release();
                    (!wiped).then(|| "it holds data of this pool".to_owned())
                }
                Err(Sight::Foreign(why)) => Some(why),
                Err(Sight::Unexamined(why)) => {
                    let path = bay.path().display();
                    return Err(Error::Shortage(format!("cannot look at {path}: {why}")));
                }
                Err(_) => None,
            };
            if let Some(why) = why {
                return refuse(format!(
                    "{} is not blank: {why}. To use it anyway, delete peelfs.label and peelfs/ in it",
                    bay.path().display()
                ));
            }
        }
        let attached = Attached {
            drive: claim(&bay, Label { pool: self.pool, drive }, &self.peers)?,
            slots: Slots::default(),
            current: false,
            litter: Vec::new(),
        };
        Ok((bay, attached))
    }

    pub fn add_drive(&self, volume: Arc<dyn Volume>) -> Result<()> {
        self.ensure_writable()?;
        let _looking = self.looking.lock();
        let state = self.state.lock();
        let path = volume.path().to_owned();
        if !state.seats_at(&path).is_empty() {
            return refuse(format!(
                "{0} is already a drive of this pool; if it is blank now, run `peelfs drive replace {0} {0}`",
                path.display()
            ));
        }
        if state.seats.len() >= MOST_DRIVES {
            return refuse(format!("a pool has at most {MOST_DRIVES} drives"));
        }
        drop(state);
        let (bay, attached) = self.enlist(volume)?;
        let mut state = self.state.lock();
        let seat = Seat(state.charter.next_seat);
        state.charter.next_seat += 1;
        let mut occupant = Occupant::new(Member::new(seat, attached.drive.label().drive, path));
        occupant.attached = Some(attached);
        state.seats.insert(seat, occupant);
        state.occupy(bay);
        Ok(())
    }

    /// Gives `old`'s seat to a blank drive. `old` is still read until that one has caught up.
    pub fn replace_drive(&self, old: &Path, new: Arc<dyn Volume>) -> Result<()> {
        self.probe_all();
        self.ensure_writable()?;
        // The seat's marks are about to fall, after which no stripe in flight could count on it.
        let _quiet = self.quiesce()?;
        let _looking = self.looking.lock();
        let state = self.state.lock();
        let path = new.path().to_owned();
        let is_old = |(id, former): &(DriveId, PathBuf)| former == old || *old == *id.to_string();
        let resumed = state
            .seats_at(&path)
            .into_iter()
            .find(|seat| state.seats[seat].member.former.as_ref().is_some_and(is_old));
        let seat = match resumed {
            Some(seat) if state.seats[&seat].attached.is_some() => return Ok(()),
            Some(seat) => seat,
            None => state.seat_named(old)?.0,
        };
        let there = state.seats_at(&path);
        // A drive that hangs may have been swapped for another without our being able to tell.
        let is_in_use =
            there.iter().filter_map(|seat| state.seats[seat].drive()).any(|d| d.is_readable());
        if is_in_use || !(there.is_empty() || there.contains(&seat)) {
            return refuse(format!(
                "{} is a drive of this pool; a replacement must be blank",
                path.display()
            ));
        }
        let old_path = state.paths().remove(&seat).unwrap_or_default();
        let occupant = &state.seats[&seat];
        if occupant.donor.is_some() && occupant.attached.is_some() {
            return refuse(format!(
                "{} is itself replacing a drive, and each has data that the other lacks; let that \
                 end first, with `peelfs heal`",
                old_path.display()
            ));
        }
        let used = state.table.ledger.of(seat);
        drop(state);
        let (bay, attached) = self.enlist(new)?;
        let (needed, free) = (used.due() + self.tuning.slack, attached.drive.space().free);
        if needed > free {
            drop(arrival::wipe(&attached.drive));
            attached.drive.release();
            return refuse(format!(
                "{} has {} free, but must take {}; use a larger drive, or `peelfs drive add` it \
                 and `peelfs drive remove` the old one",
                path.display(),
                size(free),
                size(needed)
            ));
        }
        let mut state = self.state.lock();
        let columns = state.table.all().filter_map(|segment| {
            let column = segment.column_on(seat)?;
            Some((segment.id, column, segment.columns[column].good == segment.len))
        });
        let columns: Vec<_> = columns.collect();
        let leaver = state.occupant(seat).attached.clone();
        state.leavers.extend(leaver);
        let occupant = state.occupant(seat);
        let outgoing = occupant.detach();
        let mut member = Member::new(seat, attached.drive.label().drive, path);
        member.leaving = occupant.member.leaving;
        let mut departing = Vec::new();
        match (outgoing, occupant.member.former.take()) {
            // A replacement that has gone is itself replaced, and the first drive is still the source.
            (None, Some(former)) => {
                member.former = Some(former);
                departing.push((old_path, None));
            }
            (outgoing, former) => {
                let holds =
                    columns.iter().filter(|column| column.2).map(|column| column.0).collect();
                occupant.donor = outgoing.map(|drive| Donor { drive, holds });
                member.former = Some((occupant.member.id, old_path));
                departing.extend(former.map(|(_, path)| (path, None)));
            }
        }
        occupant.member = member;
        occupant.attached = Some(attached);
        occupant.departures.clear();
        state.departing.append(&mut departing);
        columns.into_iter().for_each(|(id, column, _)| state.table.lose(id, column));
        state.occupy(bay);
        Ok(())
    }

    /// Marks a drive for draining. A fixed code that would no longer fit gives way to `auto`.
    pub fn remove_drive(&self, path: &Path) -> Result<()> {
        self.ensure_writable()?;
        let mut state = self.state.lock();
        let donor =
            state.seats.values().any(|o| o.member.former.as_ref().is_some_and(|f| f.1 == path));
        if state.seats_at(path).is_empty() && state.place(path).is_some() && !donor {
            state.retire(path.to_owned());
            return Ok(());
        }
        let (seat, path) = state.seat_named(path)?;
        if state.occupant(seat).member.leaving {
            return Ok(());
        }
        let (rest, mut policy) = (state.staying() - 1, state.charter.policy.clone());
        if policy.narrowest() > rest {
            policy = Policy::Auto { tolerate: policy.tolerate() };
        }
        if let Some(why) = policy.objection(rest) {
            return refuse(format!(
                "cannot remove {}: {why}; lower the tolerance with `peelfs recode` first",
                path.display()
            ));
        }
        state.check_fit(self, &policy, Some(seat))?;
        state.occupant(seat).member.leaving = true;
        state.charter.policy = policy;
        state.reseat();
        Ok(())
    }

    /// Calls off the removal of a drive. Returns false if it is not being removed.
    pub fn keep_drive(&self, name: &Path) -> bool {
        let mut state = self.state.lock();
        let seat = state.seat_named(name).ok().map(|(seat, _)| seat);
        let kept =
            seat.is_some_and(|seat| std::mem::take(&mut state.occupant(seat).member.leaving));
        if kept {
            state.reseat();
        }
        kept
    }

    /// New data takes the policy at once; old data is marked for restriping.
    pub fn recode(&self, policy: Policy) -> Result<()> {
        self.ensure_writable()?;
        let drives = self.state.lock().staying();
        policy.verify(drives)?;
        let mut state = self.state.lock();
        let absent = state.seats.values().filter(|o| o.writable().is_none()).count();
        if absent > 0 {
            return Err(state.too_few(absent, |_| true));
        }
        state.check_fit(self, &policy, None)?;
        state.charter.policy = policy;
        state.restripe(false);
        Ok(())
    }

    pub fn rebalance(&self) -> Result<()> {
        self.ensure_writable()?;
        let mut state = self.state.lock();
        let level = state.charter.policy.narrowest() < state.staying();
        state.restripe(level);
        Ok(())
    }
}

impl State {
    /// Notes that a new member is at a bay.
    fn occupy(&mut self, bay: Arc<Prober>) {
        match self.place(bay.path()) {
            Some(place) => *place = Place::new(bay),
            None => self.places.push(Place::new(bay)),
        }
        self.reseat();
    }
}
