//! The jobs that a user can ask for.

use crate::fs;
use crate::upkeep::{Outcome, Upkeep};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Job {
    Heal,
    Scrub,
    Compact,
    /// Sees a replacement, removal, recode or rebalance through.
    Finish,
    /// The same, and in the layout `whole` it puts each file on one drive.
    Regroup,
}

impl Job {
    pub fn run(self, upkeep: &Upkeep) -> fs::Result<Outcome> {
        match self {
            Self::Heal => upkeep.heal(),
            Self::Scrub => upkeep.scrub(),
            Self::Compact => upkeep.compact(),
            Self::Finish => upkeep.finish(),
            Self::Regroup => upkeep.finish_and_regroup(),
        }
    }
}
