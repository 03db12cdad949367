//! Which code a new segment gets and on which drives, and how much that rule can store.

use std::collections::BTreeMap;
use std::sync::Arc;

use peelfs::code::Code;

use super::layout::Layout;
use super::page::PAYLOAD;
use super::segment::{Class, Seat};
use crate::drive::PAGE;

/// The widest code that `auto` makes.
const WIDEST: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Policy {
    /// Each segment takes the widest code that keeps the tolerance.
    Auto { tolerate: usize },
    /// A verified code, spread over the emptiest drives.
    Fixed(Arc<Code>),
}

/// A seat that may be given a column.
#[derive(Clone, Copy)]
pub struct Candidate {
    pub seat: Seat,
    /// Bytes that may be filled; 0 once a stripe no longer fits.
    pub room: u64,
    /// The bytes in a full column on this drive.
    pub column: u64,
    pub present: bool,
}

impl Policy {
    pub fn tolerate(&self) -> usize {
        match self {
            Self::Auto { tolerate } => *tolerate,
            Self::Fixed(code) => code.tolerate(),
        }
    }

    /// The fewest drives that it works on.
    pub(super) fn narrowest(&self) -> usize {
        match self {
            Self::Auto { tolerate } => tolerate.saturating_add(1),
            Self::Fixed(code) => code.width(),
        }
    }

    /// Refuses a policy that that many drives cannot keep, and a code that breaks its promise.
    pub(super) fn verify(&self, drives: usize) -> super::Result<()> {
        let flaw = || match self {
            Self::Auto { .. } => None,
            Self::Fixed(code) => code.check().err().map(|error| error.to_string()),
        };
        self.objection(drives).or_else(flaw).map_or(Ok(()), |why| Err(super::Error::Refused(why)))
    }

    /// Why it cannot be the policy of that many drives.
    pub(super) fn objection(&self, drives: usize) -> Option<String> {
        let (tolerate, needed) = (self.tolerate(), self.narrowest());
        match self {
            _ if !(1..WIDEST).contains(&tolerate) => Some(format!(
                "a pool tolerates the loss of 1 to {} drives, not {tolerate}",
                WIDEST - 1
            )),
            _ if needed <= drives => None,
            Self::Auto { .. } => Some(format!(
                "tolerating the loss of {tolerate} takes at least {needed} drives, not {drives}"
            )),
            Self::Fixed(code) => {
                Some(format!("{} takes at least {needed} drives, not {drives}", code.name()))
            }
        }
    }

    /// The bytes of data that drives with this much room can take.
    pub(super) fn usable(&self, mut rooms: Vec<u64>) -> u64 {
        rooms.sort_unstable_by(|a, b| b.cmp(a));
        let mut total = 0.0;
        match self {
            Self::Fixed(code) => {
                let tallest = (0..code.width()).map(|c| code.height(c)).max().unwrap_or(1);
                total = level(&rooms, code.width()) * code.fragments() as f64 / tallest as f64;
            }
            // Each band of room, from the smallest drive's up, is shared by those that have it.
            Self::Auto { tolerate } => {
                for (index, &room) in rooms.iter().enumerate().skip(*tolerate) {
                    let band = room - rooms.get(index + 1).copied().unwrap_or(0);
                    let width = (index + 1).min(WIDEST);
                    let data = width.saturating_sub(*tolerate);
                    // The shift codes' parity columns are a few rows taller than the rest.
                    let shifted = if *tolerate > 2 && data > 2 { 0.97 } else { 1.0 };
                    total +=
                        band as f64 * (index + 1) as f64 * data as f64 / width as f64 * shifted;
                }
            }
        }
        (total * PAYLOAD as f64 / PAGE as f64) as u64
    }
}

/// How tall a column can grow if each stripe takes the `width` emptiest drives. `rooms` descend.
fn level(rooms: &[u64], width: usize) -> f64 {
    let share = |full: usize| {
        let rest: f64 = rooms.iter().skip(full).map(|&room| room as f64).sum();
        rest / (width - full) as f64
    };
    (0..width).map(share).fold(f64::INFINITY, f64::min)
}

/// Applies a policy, building each code once.
#[derive(Default)]
pub struct Placer {
    autos: BTreeMap<(usize, usize), Option<Arc<Layout>>>,
    fixed: Option<Arc<Layout>>,
}

impl Placer {
    pub fn auto(&mut self, width: usize, tolerate: usize) -> Option<Arc<Layout>> {
        let build = || Code::auto(width, tolerate).ok().map(Arc::new).map(Layout::new);
        self.autos.entry((width, tolerate)).or_insert_with(build).clone()
    }

    /// The code for a segment when `drives` are present and have room. If it is wider than that,
    /// absent drives are owed the rest.
    pub fn layout(&mut self, policy: &Policy, class: Class, drives: usize) -> Option<Arc<Layout>> {
        let tolerate = policy.tolerate();
        let widest = drives.min(WIDEST).max(tolerate + 1);
        match (class, policy) {
            // Losing a node loses all below it, so the tree outlasts the data by one drive.
            (Class::Tree, _) => {
                let width = widest.min(tolerate + 3);
                self.auto(width, (tolerate + 1).min(width - 1))
            }
            (Class::Data, Policy::Auto { .. }) => {
                let mut widths = (tolerate + 1..=widest).rev();
                widths.find_map(|width| self.auto(width, tolerate))
            }
            (Class::Data, Policy::Fixed(code)) => {
                self.fixed.take_if(|layout| !Arc::ptr_eq(&layout.code, code));
                Some(self.fixed.get_or_insert_with(|| Layout::new(code.clone())).clone())
            }
        }
    }

    /// A code and a different seat for each of its columns; `None` if too few have room.
    pub fn place(
        &mut self,
        policy: &Policy,
        class: Class,
        mut candidates: Vec<Candidate>,
    ) -> Option<(Arc<Layout>, Vec<Candidate>)> {
        candidates.retain(|candidate| candidate.room > 0);
        candidates.sort_by_key(|c| std::cmp::Reverse((c.present, c.room)));
        let present = candidates.iter().filter(|c| c.present).count();
        let layout = self.layout(policy, class, present)?;
        let mut chosen = candidates.get(..layout.width())?.to_vec();
        chosen.sort_by_key(|candidate| candidate.seat);
        (present >= layout.width() - layout.code.tolerate()).then_some((layout, chosen))
    }
}
