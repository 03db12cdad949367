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
}

impl Job {
    pub fn run(self, upkeep: &Upkeep) -> fs::Result<Outcome> {
        match self {
            Self::Heal => upkeep.heal(),
            Self::Scrub => upkeep.scrub(),
            Self::Compact => upkeep.compact(),
            Self::Finish => upkeep.finish(),
        }
    }
}
