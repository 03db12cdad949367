//! Bugs that a test can switch on, to show that the simulator finds them.

use std::cell::Cell;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    SkipChecksums,
    /// The margin takes no account of known damage.
    IgnoreFlaws,
    /// `df` offers the reserve too.
    OfferTheReserve,
    /// What an absent drive may hold is called lost.
    GiveUpOnAbsentDrives,
    /// A repair is believed without being read back.
    TrustRepairs,
    /// A full drive is charged with a write error.
    BlameFullDrives,
}

thread_local! {
    static PLANTED: Cell<Option<Bug>> = const { Cell::new(None) };
}

impl Bug {
    /// It stays in place on this thread until another is planted.
    pub fn plant(self) {
        PLANTED.set(Some(self));
    }

    pub fn is_planted(self) -> bool {
        PLANTED.get() == Some(self)
    }
}
