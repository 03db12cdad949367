//! The notes that follow a commit record: known damage, and how far a scrub has come.
//!
//! No reader needs them, and format 1 gives the bytes after a record no meaning. So they are
//! *compatible* features, with feature bits of their own: a release that does not know them still
//! reads and writes the pool, and merely forgets them.

use std::collections::BTreeSet;

use twox_hash::XxHash3_64;

use super::address::SegmentId;
use super::flaws::Known;
use super::segment::Seat;
use super::table::Table;
use crate::drive::DriveId;
use crate::wire::{self, Put, Reader};

/// The most bytes that notes take, with their frame.
const MOST_BYTES: usize = 32 << 10;
/// What is kept of that for all but the list of flaws.
const BESIDE_FLAWS: usize = 8 << 10;
/// Their length and their checksum.
pub const FRAME: usize = 12;

const FLAWS: u64 = 1 << 0;
const SCRUB: u64 = 1 << 1;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Notes {
    flaws: Vec<(SegmentId, Known)>,
    /// For flaws that did not fit: the first segment that was left out, and the seats that it or
    /// any later one has flaws on.
    overflow: Option<(SegmentId, Vec<Seat>)>,
    /// The version of the table's flaws that these are. It is not stored.
    version: Option<u64>,
    pub scrub: Option<ScrubPosition>,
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
}

impl Notes {
    /// Brings the list of flaws up to date. It is made anew only if they have changed.
    pub fn list_flaws(&mut self, table: &Table) {
        if self.version.replace(table.flaws.version()) == self.version {
            return;
        }
        self.flaws.clear();
        let mut size = Vec::new();
        let (mut left_out, mut seats) = (None, BTreeSet::new());
        for (id, known) in table.flaws.iter() {
            let Some(segment) = table.get(id).filter(|_| known.unproven || known.columns() != 0)
            else {
                continue;
            };
            put_known(&mut size, id, known);
            if size.len() <= MOST_BYTES - BESIDE_FLAWS {
                self.flaws.push((id, Known { due: None, unfit: false, ..known.clone() }));
            } else {
                left_out.get_or_insert(id);
                seats.extend(known.pages.keys().map(|&column| segment.columns[column].seat));
            }
        }
        self.overflow = left_out.map(|first| (first, seats.into_iter().collect()));
    }

    /// Enters the flaws of the segments that are still there.
    pub fn restore_flaws(&self, table: &mut Table) {
        for (id, known) in &self.flaws {
            let width = table.get(*id).map_or(0, |segment| segment.columns.len());
            for (&column, pages) in known.pages.range(..width) {
                table.flaws.add(*id, column, pages);
            }
            if table.get(*id).is_some_and(|segment| segment.damaged) {
                table.flaws.change(*id, |now| now.unproven = known.unproven);
            }
        }

        let Some((first, seats)) = &self.overflow else { return };
        let (mut suspects, mut damaged) = (Vec::new(), Vec::new());
        for segment in table.all().filter(|segment| segment.id >= *first) {
            damaged.extend(segment.damaged.then_some(segment.id));
            for column in seats.iter().filter_map(|&seat| segment.column_on(seat)) {
                suspects.push((segment.id, column, 0..segment.layout.page_at(column, segment.len)));
            }
        }
        for id in damaged {
            table.flaws.change(id, |known| known.unproven = true);
        }
        for (id, column, pages) in suspects {
            table.flaws.add(id, column, &[pages]);
        }
    }

    /// `seed` ties them to the record that they follow.
    pub fn encode(&self, seed: u64) -> Vec<u8> {
        let mut flaws = Vec::new();
        flaws.list(self.flaws.iter(), |out, (id, known)| put_known(out, *id, known));
        flaws.number(self.overflow.is_some());
        if let Some((first, seats)) = &self.overflow {
            first.put(&mut flaws);
            flaws.list(seats.iter(), |out, seat| out.number(seat.0));
        }

        let mut body = Vec::new();
        body.number(FLAWS | self.scrub.as_ref().map_or(0, |_| SCRUB));
        body.blob(&flaws);
        if let Some(position) = &self.scrub {
            let mut scrub = Vec::new();
            position.after.put(&mut scrub);
            scrub.number(position.time);
            scrub.list(position.without.iter(), |out, id| out.extend(id.0));
            body.blob(&scrub);
        }

        let check = XxHash3_64::oneshot_with_seed(seed, &body);
        [&(body.len() as u32).to_le_bytes()[..], &check.to_le_bytes(), &body].concat()
    }

    /// How many bytes the notes that begin with this frame take, if there can be such notes.
    pub fn length(frame: &[u8]) -> Option<usize> {
        let len = FRAME + u32::from_le_bytes(*frame.first_chunk()?) as usize;
        (FRAME + 1..=MOST_BYTES).contains(&len).then_some(len)
    }

    /// `bytes` are whatever follows the record.
    pub fn decode(seed: u64, bytes: &[u8]) -> wire::Result<Self> {
        let from = &mut Reader::new(bytes, "notes");
        let (len, check) = (u32::from_le_bytes(from.array()?), u64::from_le_bytes(from.array()?));
        let body = from.take(len as usize)?;
        from.require(XxHash3_64::oneshot_with_seed(seed, body) == check)?;
        Self::decode_body(body)
    }

    /// Each feature has one part, in the order of the bits. Those of later releases come last.
    fn decode_body(body: &[u8]) -> wire::Result<Self> {
        let (from, mut notes) = (&mut Reader::new(body, "notes"), Self::default());
        let features: u64 = from.number()?;
        if features & FLAWS != 0 {
            let part = &mut Reader::new(from.blob()?, "list of flaws");
            notes.flaws = part.list(get_known)?;
            notes.overflow = part.option(|part| {
                Ok((SegmentId::get(part)?, part.list(|part| part.number().map(Seat))?))
            })?;
        }
        if features & SCRUB != 0 {
            let part = &mut Reader::new(from.blob()?, "scrub position");
            notes.scrub = Some(ScrubPosition {
                after: SegmentId::get(part)?,
                time: part.number()?,
                without: part.list(|part| part.array().map(DriveId))?,
            });
        }
        Ok(notes)
    }
}

fn put_known(out: &mut Vec<u8>, id: SegmentId, known: &Known) {
    id.put(out);
    out.number(known.unproven);
    out.list(known.pages.iter(), |out, (&column, runs)| {
        out.count(column);
        out.list(runs.iter(), |out, run| {
            out.number(run.start);
            out.count(run.len());
        });
    });
}

fn get_known(from: &mut Reader) -> wire::Result<(SegmentId, Known)> {
    let (id, unproven) = (SegmentId::get(from)?, from.flag()?);
    let run = |from: &mut Reader| {
        let start: u32 = from.number()?;
        Ok(start..start.checked_add(from.number()?).ok_or(from.malformed())?)
    };
    let pages = from.list(|from| Ok((from.number()?, from.list(run)?)))?;
    Ok((id, Known { pages: pages.into_iter().collect(), unproven, ..Known::default() }))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Notes {
        let id = SegmentId { epoch: 2, sequence: 700 };
        let pages = [(1, vec![3..9, 4000..4001]), (5, vec![0..1, 7..8])].into();
        Notes {
            flaws: vec![(id, Known { pages, unproven: true, ..Known::default() })],
            overflow: Some((id, vec![Seat(4)])),
            version: None,
            scrub: Some(ScrubPosition {
                after: id,
                time: 1 << 31,
                without: vec![DriveId([7; 16])],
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
        let mut body = sample().encode(1).split_off(FRAME);
        body[0] |= 1 << 2;
        body.blob(b"unknown");
        assert_eq!(Notes::decode_body(&body), Ok(sample()));
    }

    #[test]
    fn damaged_notes_are_refused_or_safe_to_use() {
        crate::sim::fuzz::fuzz(&sample().encode(1)[FRAME..], |body| {
            let notes = Notes::decode_body(body);
            notes.inspect(|notes| assert!(Notes::decode(1, &notes.encode(1)).is_ok())).is_ok()
        });
    }
}
