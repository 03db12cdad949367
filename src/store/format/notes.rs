//! The notes that follow a commit record: known damage, and what scrubs have done.
//!
//! No reader needs them, and format 1 gives the bytes after a record no meaning. So they are
//! *compatible* features, with feature bits of their own: a release that does not know them still
//! reads and writes the pool, and merely forgets them.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use twox_hash::XxHash3_64;

use super::address::SegmentId;
use super::member::{MemberSlot, get_drive_id, put_drive_ids};
use super::segment::Segment;
use crate::drive::DriveId;
use crate::wire::{self, Put, Reader};

/// The most bytes that notes take, with their frame.
const MOST_BYTES: usize = 32 << 10;
/// The most of those that the listed segments take.
const MOST_LISTED_BYTES: usize = 24 << 10;
/// The notes begin with their length and their checksum, which take this many bytes.
pub const NOTES_FRAME_BYTES: usize = 12;

const DAMAGE_BIT: u64 = 1 << 0;
const SCRUB_BIT: u64 = 1 << 1;
const SCRUB_TALLY_BIT: u64 = 1 << 2;
const SCRUB_HISTORY_BIT: u64 = 1 << 3;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Notes {
    pub damage: DamageList,
    pub scrub: Option<ScrubPosition>,
    pub scrub_history: Option<ScrubHistory>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DamageList {
    pub segments: Vec<(SegmentId, NotedDamage)>,
    pub overflow: Option<Overflow>,
}

/// What is known to be wrong with one segment.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NotedDamage {
    /// For each column that has bad pages, the runs of them in rising order.
    pub pages: BTreeMap<usize, Vec<Range<u32>>>,
    /// A stripe could not be repaired, but some drive was not heard, so it may not be lost.
    pub unproven: bool,
}

/// Stands for the damage that did not fit into the list.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Overflow {
    /// The first segment that was left out.
    pub first: SegmentId,
    /// The members on which that segment, or any later one, has bad pages.
    pub slots: BTreeSet<MemberSlot>,
}

/// How far an unfinished scrub has come.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ScrubPosition {
    /// Every segment up to this one has been checked.
    pub after: SegmentId,
    /// When that was, in seconds since 1970.
    pub time: u64,
    /// The drives that were away, and so were not checked.
    pub without: Vec<DriveId>,
    pub tally: ScrubTally,
}

/// What a scrub has dealt with, over all the runs that it took.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ScrubTally {
    /// In bytes.
    pub checked: u64,
    pub repaired: u64,
    /// The read and checksum errors that the drives gave meanwhile. They also show the damage that is not
    /// mended by repairing columns: a record that is written again, or data that is moved off a bad sector.
    pub errors: u64,
}

/// What is kept of the scrubs that have ended. Times are in seconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ScrubHistory {
    /// When the last scrub that read every drive ended. Before the first, it is when this history began.
    pub unchecked_since: u64,
    pub last: Option<EndedScrub>,
}

/// A scrub that came to the last segment. One that was interrupted or cancelled has not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EndedScrub {
    pub time: u64,
    pub tally: ScrubTally,
    /// How many paths were beyond repair, and how many were out of reach.
    pub damaged: u64,
    pub unreachable: u64,
    /// How many members it did not read in full.
    pub unchecked_drives: u64,
    /// It left some of its work undone, such as a repair.
    pub is_unfinished: bool,
}

impl DamageList {
    /// Lists as much as fits. The segments must come in the order of their ids.
    pub fn new<'a>(damaged: impl Iterator<Item = (&'a Segment, &'a NotedDamage)>) -> Self {
        let (mut list, mut encoded) = (Self::default(), Vec::new());
        for (segment, damage) in damaged {
            put_damage(&mut encoded, segment.id, damage);
            if encoded.len() <= MOST_LISTED_BYTES {
                list.segments.push((segment.id, damage.clone()));
                continue;
            }
            let empty = Overflow { first: segment.id, slots: BTreeSet::new() };
            let slots = damage.pages.keys().map(|&column| segment.columns[column].slot);
            list.overflow.get_or_insert(empty).slots.extend(slots);
        }
        list
    }

    fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        out.list(self.segments.iter(), |out, (id, damage)| put_damage(out, *id, damage));
        out.number(self.overflow.is_some());
        if let Some(overflow) = &self.overflow {
            overflow.first.put(&mut out);
            out.list(overflow.slots.iter(), |out, slot| out.number(slot.0));
        }
        out
    }

    fn decode(bytes: &[u8]) -> wire::Result<Self> {
        let from = &mut Reader::new(bytes, "list of damage");
        let segments = from.list(get_damage)?;
        let overflow = from.option(|from| {
            let first = SegmentId::get(from)?;
            let slots = from.list(|from| from.number().map(MemberSlot))?;
            Ok(Overflow { first, slots: slots.into_iter().collect() })
        })?;
        Ok(Self { segments, overflow })
    }
}

impl ScrubPosition {
    fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.after.put(&mut out);
        out.number(self.time);
        put_drive_ids(&self.without, &mut out);
        out
    }

    fn decode(bytes: &[u8]) -> wire::Result<Self> {
        let from = &mut Reader::new(bytes, "scrub position");
        Ok(Self {
            after: SegmentId::get(from)?,
            time: from.number()?,
            without: from.list(get_drive_id)?,
            tally: ScrubTally::default(),
        })
    }
}

impl ScrubTally {
    fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        out.number(self.checked);
        out.number(self.repaired);
        out.number(self.errors);
        out
    }

    fn get(from: &mut Reader) -> wire::Result<Self> {
        Ok(Self { checked: from.number()?, repaired: from.number()?, errors: from.number()? })
    }
}

impl ScrubHistory {
    fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        out.number(self.unchecked_since);
        out.number(self.last.is_some());
        if let Some(last) = &self.last {
            out.number(last.time);
            out.extend(last.tally.encode());
            for count in [last.damaged, last.unreachable, last.unchecked_drives] {
                out.number(count);
            }
            out.number(last.is_unfinished);
        }
        out
    }

    fn decode(bytes: &[u8]) -> wire::Result<Self> {
        let from = &mut Reader::new(bytes, "scrub history");
        let unchecked_since = from.number()?;
        let last = from.option(|from| {
            Ok(EndedScrub {
                time: from.number()?,
                tally: ScrubTally::get(from)?,
                damaged: from.number()?,
                unreachable: from.number()?,
                unchecked_drives: from.number()?,
                is_unfinished: from.flag()?,
            })
        })?;
        Ok(Self { unchecked_since, last })
    }
}

impl Notes {
    /// `seed` is the checksum of the record that they follow, so that they count after no other.
    pub(super) fn encode(&self, seed: u64) -> Vec<u8> {
        let mut body = Vec::new();
        let of_position = self.scrub.as_ref().map_or(0, |_| SCRUB_BIT | SCRUB_TALLY_BIT);
        body.number(DAMAGE_BIT | of_position | self.scrub_history.map_or(0, |_| SCRUB_HISTORY_BIT));
        body.blob(&self.damage.encode());
        if let Some(position) = &self.scrub {
            body.blob(&position.encode());
            body.blob(&position.tally.encode());
        }
        if let Some(history) = &self.scrub_history {
            body.blob(&history.encode());
        }

        let checksum = XxHash3_64::oneshot_with_seed(seed, &body);
        [&(body.len() as u32).to_le_bytes()[..], &checksum.to_le_bytes(), &body].concat()
    }

    /// How many bytes the notes that begin with this frame take, if there can be such notes.
    pub fn length(frame: &[u8]) -> Option<usize> {
        let len = NOTES_FRAME_BYTES + u32::from_le_bytes(*frame.first_chunk()?) as usize;
        (NOTES_FRAME_BYTES + 1..=MOST_BYTES).contains(&len).then_some(len)
    }

    /// `bytes` are whatever follows the record.
    pub(super) fn decode(seed: u64, bytes: &[u8]) -> wire::Result<Self> {
        let from = &mut Reader::new(bytes, "notes");
        let len = u32::from_le_bytes(from.array()?);
        let checksum = u64::from_le_bytes(from.array()?);
        let body = from.take(len as usize)?;
        from.require(XxHash3_64::oneshot_with_seed(seed, body) == checksum)?;
        Self::decode_body(body)
    }

    /// Each feature has one part, in the order of the bits. Those of later releases come last, and
    /// are never reached.
    fn decode_body(body: &[u8]) -> wire::Result<Self> {
        let (from, mut notes) = (&mut Reader::new(body, "notes"), Self::default());
        let features: u64 = from.number()?;
        if features & DAMAGE_BIT != 0 {
            notes.damage = DamageList::decode(from.blob()?)?;
        }
        if features & SCRUB_BIT != 0 {
            notes.scrub = Some(ScrubPosition::decode(from.blob()?)?);
        }
        if features & SCRUB_TALLY_BIT != 0 {
            let tally = ScrubTally::get(&mut Reader::new(from.blob()?, "scrub tally"))?;
            notes.scrub.iter_mut().for_each(|position| position.tally = tally);
        }
        if features & SCRUB_HISTORY_BIT != 0 {
            notes.scrub_history = Some(ScrubHistory::decode(from.blob()?)?);
        }
        Ok(notes)
    }
}

fn put_damage(out: &mut Vec<u8>, id: SegmentId, damage: &NotedDamage) {
    id.put(out);
    out.number(damage.unproven);
    out.list(damage.pages.iter(), |out, (&column, runs)| {
        out.count(column);
        out.list(runs.iter(), |out, run| {
            out.number(run.start);
            out.count(run.len());
        });
    });
}

fn get_damage(from: &mut Reader) -> wire::Result<(SegmentId, NotedDamage)> {
    let (id, unproven) = (SegmentId::get(from)?, from.flag()?);
    let run = |from: &mut Reader| {
        let start: u32 = from.number()?;
        Ok(start..start.checked_add(from.number()?).ok_or(from.malformed())?)
    };
    let pages = from.list(|from| Ok((from.number()?, from.list(run)?)))?;
    Ok((id, NotedDamage { pages: pages.into_iter().collect(), unproven }))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Notes {
        let id = SegmentId { epoch: 2, sequence: 700 };
        let pages = [(1, vec![3..9, 4000..4001]), (5, vec![0..1, 7..8])].into();
        Notes {
            damage: DamageList {
                segments: vec![(id, NotedDamage { pages, unproven: true })],
                overflow: Some(Overflow { first: id, slots: [MemberSlot(4)].into() }),
            },
            scrub: Some(ScrubPosition {
                after: id,
                time: 1 << 31,
                without: vec![DriveId([7; 16])],
                tally: ScrubTally { checked: 1 << 33, repaired: 4096, errors: 1 },
            }),
            scrub_history: Some(ScrubHistory {
                unchecked_since: 1 << 30,
                last: Some(EndedScrub {
                    time: 3 << 29,
                    tally: ScrubTally { checked: 1 << 40, repaired: 8192, errors: 2 },
                    damaged: 1,
                    unreachable: 2,
                    unchecked_drives: 3,
                    is_unfinished: true,
                }),
            }),
        }
    }

    #[test]
    fn notes_count_only_after_their_own_record() {
        let bytes = sample().encode(1);
        assert_eq!(Notes::decode(1, &[&bytes[..], &[0; 99]].concat()), Ok(sample()));
        assert!(Notes::decode(2, &bytes).is_err() && Notes::decode(1, &[0; 99]).is_err());
    }

    #[test]
    fn a_feature_of_a_later_release_is_passed_over() {
        let mut body = sample().encode(1).split_off(NOTES_FRAME_BYTES);
        body[0] |= 1 << 4;
        body.blob(b"unknown");
        assert_eq!(Notes::decode_body(&body), Ok(sample()));
    }

    #[test]
    fn a_scrub_position_needs_neither_a_tally_nor_a_history() {
        let (position, mut body) = (sample().scrub.unwrap(), Vec::new());
        body.number(SCRUB_BIT);
        body.blob(&position.encode());
        let scrub = Some(ScrubPosition { tally: ScrubTally::default(), ..position });
        assert_eq!(Notes::decode_body(&body), Ok(Notes { scrub, ..Notes::default() }));
    }

    #[test]
    fn damaged_scrub_histories_are_refused_or_written_back_unchanged() {
        crate::sim::fuzz::fuzz(&sample().scrub_history.unwrap().encode(), |bytes| {
            let history = ScrubHistory::decode(bytes);
            history.inspect(|it| assert_eq!(ScrubHistory::decode(&it.encode()), Ok(*it))).is_ok()
        });
    }

    #[test]
    fn damaged_notes_are_refused_or_safe_to_use() {
        crate::sim::fuzz::fuzz(&sample().encode(1)[NOTES_FRAME_BYTES..], |body| {
            let notes = Notes::decode_body(body);
            notes.inspect(|notes| assert!(Notes::decode(1, &notes.encode(1)).is_ok())).is_ok()
        });
    }
}
