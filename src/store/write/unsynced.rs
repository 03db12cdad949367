//! The stripes that are kept in memory until enough drives have synced them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;

use super::stripe::UnsyncedStripe;
use crate::store::format::{Address, SegmentId};
use crate::sync::{Mutex, MutexGuard, Rank};

/// Invariant: every stripe between a segment's durable position and its end is here. So whatever
/// has been appended can be read, either from here or from the drives.
pub struct UnsyncedStripes(Mutex<Stripes>);

#[derive(Default)]
pub(super) struct Stripes {
    /// By their segment and their start.
    stripes: BTreeMap<(SegmentId, u32), Arc<UnsyncedStripe>>,
    bytes: usize,
    /// The segments whose stripes have to be sent again.
    to_resend: BTreeSet<SegmentId>,
}

impl Default for UnsyncedStripes {
    fn default() -> Self {
        Self(Mutex::new(Rank::Unsynced, Stripes::default()))
    }
}

impl UnsyncedStripes {
    /// A block's bytes, if its stripe is still in memory.
    pub fn read(&self, address: &Address) -> Option<Bytes> {
        let stripe = self.lock().stripes.get(&(address.segment, address.stripe.start)).cloned()?;
        (address.bytes().end <= stripe.capacity()).then(|| stripe.slice(address.bytes()))
    }

    /// Whoever changes the stripes changes the segment table too, before letting go of this.
    pub(super) fn lock(&self) -> MutexGuard<'_, Stripes> {
        self.0.lock()
    }
}

impl Stripes {
    pub fn is_empty(&self) -> bool {
        self.stripes.is_empty()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn of(&self, id: SegmentId) -> impl Iterator<Item = &Arc<UnsyncedStripe>> {
        self.stripes.range((id, 0)..=(id, u32::MAX)).map(|(_, stripe)| stripe)
    }

    pub fn to_resend(&self) -> &BTreeSet<SegmentId> {
        &self.to_resend
    }

    pub fn insert(&mut self, id: SegmentId, stripe: Arc<UnsyncedStripe>) {
        self.bytes += stripe.capacity();
        self.stripes.insert((id, stripe.stripe().start), stripe);
    }

    pub fn schedule_resend(&mut self, id: SegmentId) {
        self.to_resend.insert(id);
    }

    /// Drops a segment's stripes before the position `end`.
    pub fn release(&mut self, id: SegmentId, end: u32) {
        let released = self.stripes.extract_if((id, 0)..(id, end), |_, _| true);
        self.bytes -= released.map(|(_, stripe)| stripe.capacity()).sum::<usize>();
        if self.of(id).next().is_none() {
            self.to_resend.remove(&id);
        }
    }
}
