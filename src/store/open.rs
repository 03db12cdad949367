//! Opening a pool at the newest state that its drives hold.

use std::sync::Arc;

use crate::sync::Mutex;
use twox_hash::XxHash3_64;

use super::arrival::{self, Arrival};
use super::history::{self, Fork};
use super::publish::Chair;
use super::record::{Author, Member, Record};
use super::seats::{Attached, Occupant, Place, Sight, State};
use super::table::{Entries, Table};
use super::{Error, Result, Store, Tuning, error, join};
use crate::drive::{DriveId, Peers, PoolId, Prober, Volume, check_descriptors};
use crate::wire::Reader;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Read-only all the same if the drives cannot prove that they are the newest.
    ReadWrite,
    /// Starts a new branch if they cannot.
    Force,
    ReadOnly,
    /// Read-only, with however few drives.
    Salvage,
}

impl Store {
    pub fn open(
        volumes: Vec<Arc<dyn Volume>>,
        pool: PoolId,
        access: Access,
        tuning: Tuning,
    ) -> Result<Arc<Self>> {
        check_descriptors(volumes.len()).map_err(Error::Shortage)?;
        let peers = Peers::new(tuning.timeout);
        let bays: Vec<_> = volumes.into_iter().map(|volume| Prober::new(volume, &peers)).collect();
        let mut places: Vec<_> = bays.iter().cloned().map(Place::new).collect();
        let mut arrivals = Vec::new();
        for (place, found) in places.iter_mut().zip(arrival::inspect(&bays, pool, &peers)) {
            match found {
                Ok(arrival) => arrivals.push(arrival),
                Err(sight) => place.sight = sight,
            }
        }
        let drives: Vec<_> = arrivals.iter().map(|arrival| arrival.drive.clone()).collect();
        let opened = choose(&arrivals, &places).and_then(|record| {
            let promised = arrivals.iter().map(|a| a.contents.promised()).max();
            let store = Self::at(&record, promised.unwrap_or(0), (pool, peers, tuning), places)?;
            store.start(record, arrivals, access)?;
            Ok(Arc::new(store))
        });
        opened.inspect_err(|_| drives.iter().for_each(|drive| drive.release()))
    }

    /// The store as `record` describes it, with no drive attached.
    fn at(
        record: &Record,
        promised: u32,
        (pool, peers, tuning): (PoolId, Arc<Peers>, Tuning),
        places: Vec<Place>,
    ) -> Result<Self> {
        let mut rng = tuning.rng();
        let epoch = promised.max(record.history.stamp.epoch).checked_add(1);
        let seats = record.members.iter().map(|m| (m.seat, Occupant::new(m.clone())));
        let state = State {
            author: Author {
                epoch: epoch.ok_or(crate::wire::Malformed("commit record"))?,
                salt: rng.u32(..),
            },
            history: record.history.clone(),
            charter: record.charter.clone(),
            seats: seats.collect(),
            leavers: Vec::new(),
            places,
            table: Table::from_record(record.snapshot.clone(), record.changes.clone()),
            next_sequence: record.next_sequence,
            placer: Default::default(),
            rng,
            held: Default::default(),
            held_bytes: 0,
            stranded: Default::default(),
            notes: Default::default(),
            known_margin: None,
            known_room: None,
            known_usage: None,
            told_full: None,
            stalled: None,
            seating: 0,
            dirty: false,
            saved_errors: 0,
            departing: Vec::new(),
            retired: Vec::new(),
            read_only: Some(("it was opened read-only".to_owned(), true)),
            closed: false,
        };
        let chair = Chair {
            ballots: Vec::new(),
            root: XxHash3_64::oneshot(&record.root),
            changed: record.history.changed,
            sweeping: Vec::new(),
        };
        Ok(Self {
            pool,
            tuning,
            peers,
            opening_root: Mutex::leaf(record.root.clone()),
            chair: Mutex::new(crate::sync::Rank::Commit, chair),
            settling: Mutex::new(crate::sync::Rank::SyncWait, ()),
            writer: Mutex::new(crate::sync::Rank::OpenSegments, Default::default()),
            flights: Mutex::default(),
            looking: Mutex::new(crate::sync::Rank::Probe, ()),
            state: Arc::new(Mutex::new(crate::sync::Rank::Segments, state)),
            cache: Mutex::default(),
        })
    }

    fn start(&self, record: Record, arrivals: Vec<Arrival>, access: Access) -> Result<()> {
        let records = arrivals.iter().filter_map(Arrival::record);
        let behind = records.filter(|own| record.history.may_overwrite(&own.history));
        let found: Vec<_> = behind.map(|own| (own.ballot(), own.author.epoch)).collect();
        let witnesses = self.seat_all(&record, arrivals, access)?;
        let proven =
            history::is_proven((&record.ballot(), record.history.stamp.epoch), &found, &witnesses);
        let mut state = self.state.lock();
        if !proven && access != Access::Force {
            let paths = state.paths();
            let unheard = record.members.iter().filter(|member| !witnesses.contains(&member.id));
            let unheard: Vec<_> = unheard.map(|member| paths[&member.seat].clone()).collect();
            let why = format!(
                "the pool may have gone on without these drives, on {}, so they cannot prove \
                 that they are the newest. Connect that and mount again; or use `mount --force` \
                 to write here and start a history that can never be merged with the other",
                error::names(&unheard)
            );
            state.read_only = Some((why, false));
            return Ok(());
        }
        if matches!(access, Access::ReadOnly | Access::Salvage) {
            return Ok(());
        }
        state.read_only = None;
        let fork = (!proven).then(|| Fork {
            branch: state.rng.u64(..),
            from: record.history.stamp,
            witnesses,
        });
        drop(state);
        self.take_over(record, fork)
    }

    /// Attaches the drives and loads the table. Returns the drives whose word on which record is
    /// the newest can be taken.
    fn seat_all(
        &self,
        record: &Record,
        mut arrivals: Vec<Arrival>,
        access: Access,
    ) -> Result<Vec<DriveId>> {
        // Of two copies of a drive the newer one is taken, and then the one that has not moved.
        arrivals.sort_by_key(|arrival| {
            let at_home = |m: &Member| m.id == arrival.id() && m.path == arrival.path;
            let stamp = arrival.record().map(|record| record.history.stamp);
            std::cmp::Reverse((stamp, record.members.iter().any(at_home)))
        });
        let mut state = self.state.lock();
        let offline = state.seats.values_mut().filter_map(|occupant| {
            std::mem::take(&mut occupant.member.offline).then_some(occupant.member.seat)
        });
        let offline: Vec<_> = offline.collect();
        let (mut seated, mut unused) = (Vec::new(), Vec::new());
        let mut witnesses = Vec::new();
        for arrival in arrivals {
            // The record may not have been acknowledged, and then its old drives still count.
            let (id, drive, slots) = (arrival.id(), arrival.drive.clone(), arrival.contents.slots);
            let leaves = record.earlier.iter().any(|rules| rules.members.contains(&id))
                && !(record.members.iter().any(|member| member.id == id)
                    || witnesses.contains(&id))
                && arrival.record().is_some_and(|own| record.history.may_overwrite(&own.history));
            if leaves {
                witnesses.push(id);
                state.leavers.push(Attached { drive, slots, current: false, litter: Vec::new() });
            }
            match state.judge(&arrival) {
                Ok(seat) => {
                    state.admit(seat, &arrival);
                    seated.push((seat, arrival));
                }
                Err(sight) => {
                    if let Some(place) = state.place(&arrival.path) {
                        place.sight = sight;
                    }
                    unused.extend((!leaves).then_some(arrival.drive));
                }
            }
        }
        if access != Access::Salvage {
            state.check_quorum()?;
        }
        drop(state);
        let snapshot = self.read_snapshot(record)?;
        let mut state = self.state.lock();
        state.table.underlay(snapshot);
        if let Some(notes) = &record.notes {
            notes.restore_flaws(&mut state.table);
            state.notes.scrub.clone_from(&notes.scrub);
        }
        for (seat, arrival) in &seated {
            state.reconcile(*seat, arrival);
            let heard = arrival.record().is_some() && !arrival.contents.unreadable;
            if heard || !state.has_later_files(arrival, record) {
                witnesses.push(arrival.id());
            }
        }
        // A drive that was taken offline stays so, unless the pool cannot do without it.
        for seat in offline {
            let absent = state.seats.values().filter(|o| o.attached.is_none()).count();
            let spared = absent < state.charter.policy.tolerate();
            if let Some(occupant) =
                state.seats.get_mut(&seat).filter(|o| spared || o.attached.is_none())
            {
                occupant.member.offline = true;
                unused.extend(occupant.detach());
            }
        }
        drop(state);
        unused.iter().for_each(|drive| drive.release());
        Ok(witnesses)
    }

    fn read_snapshot(&self, record: &Record) -> Result<Entries> {
        let mut bytes = Vec::new();
        for &piece in &record.snapshot {
            bytes.extend_from_slice(&self.read(piece)?);
        }
        if bytes.is_empty() {
            return Ok(Entries::default());
        }
        Ok(Entries::get(&mut Reader::new(&bytes, "segment table"))?)
    }

    /// Has this mount's epoch promised, by copying the chosen record under it, and then commits.
    fn take_over(&self, mut record: Record, fork: Option<Fork>) -> Result<()> {
        let drives = self.state.lock().writable_drives();
        drives.iter().for_each(|drive| join::mend_label(drive));
        let mut chair = self.chair.lock();
        if fork.is_none() {
            chair.ballots.push(record.ballot());
        }
        self.publish(&mut chair, &mut record, |state, record, _| record.author = state.author)?;
        // The copy still names the old participants, who can prove it without this mount's drives.
        if fork.is_none() {
            chair.ballots.push(record.ballot());
        }
        drop(chair);
        self.state.lock().history.forks.extend(fork);
        self.commit(self.prepare()?, record.root)?;
        // No write is accepted before the ballast that backs it has been made.
        self.measure();
        Ok(())
    }
}

impl State {
    /// Whether a drive shows signs of writes after `record`. One whose own records cannot be read
    /// can vouch for another only if it does not.
    fn has_later_files(&self, arrival: &Arrival, record: &Record) -> bool {
        arrival.files.iter().any(|(file, &len)| match self.table.get(file.segment) {
            Some(segment) if segment.salt == file.salt && file.column < segment.columns.len() => {
                // A segment is never continued by a later mount.
                file.segment.epoch == record.history.stamp.epoch
                    && len > segment.layout.file_len(file.column, segment.len)
            }
            _ => {
                file.segment.epoch > record.history.stamp.epoch
                    || file.segment.sequence >= record.next_sequence
            }
        })
    }
}

/// The record to open.
fn choose(arrivals: &[Arrival], places: &[Place]) -> Result<Record> {
    if let Some(why) = arrivals.iter().find_map(|a| a.contents.unsupported.clone()) {
        return Err(Error::Refused(why));
    }
    for place in places {
        if let Sight::Unexamined(why) = &place.sight {
            let path = place.bay.path().display();
            return Err(Error::Shortage(format!("cannot look at {path}: {why}")));
        }
    }
    let records: Vec<_> = arrivals.iter().filter_map(Arrival::record).collect();
    let histories: Vec<_> = records.iter().map(|record| &record.history).collect();
    let heads: Vec<_> = history::heads(&histories).into_iter().map(|i| records[i]).collect();
    let followers = |head: &Record| -> Vec<&Arrival> {
        let follows = |own: &Record| head.history.may_overwrite(&own.history);
        arrivals.iter().filter(|a| a.record().is_none_or(follows)).collect()
    };
    let can_open = |head: &&&Record| {
        let ids: Vec<_> = followers(head).into_iter().map(Arrival::id).collect();
        heads.len() == 1 || head.ballot().rules.lacking(&ids) == 0
    };
    if let [only] = heads.iter().filter(can_open).collect::<Vec<_>>()[..] {
        // Notes only ever make peelfs more careful, so old ones are better than none.
        let noted = followers(only).into_iter().filter_map(Arrival::record);
        let noted = noted.filter(|own| own.notes.is_some()).max_by_key(|own| own.history.stamp);
        return Ok(Record { notes: noted.and_then(|own| own.notes.clone()), ..(*only).clone() });
    }
    if records.is_empty() {
        let describe = |place: &Place| {
            let what = match &place.sight {
                _ if arrivals.iter().any(|a| a.path == place.bay.path()) => {
                    "its commit records are lost"
                }
                Sight::Nothing => "not there",
                Sight::Blank => "no label",
                Sight::Foreign(why) | Sight::Faulty(why) | Sight::Unexamined(why) => why,
            };
            format!("{} ({what})", place.bay.path().display())
        };
        return Err(Error::NoDrives(places.iter().map(describe).collect::<Vec<_>>().join(", ")));
    }
    let side = |head: &&Record| followers(head).iter().map(|a| a.path.clone()).collect();
    Err(Error::Diverged(heads.iter().map(side).collect()))
}
