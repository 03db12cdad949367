//! What the status says of past scrubs. Scripts rely on these names.

use serde::{Deserialize, Serialize};

use crate::store::{EndedScrub, ScrubHistory, ScrubTally};

/// A scrub is overdue after this many days. The packaged timer starts one each month, up to six hours
/// late, and that of a large pool may take days.
pub const OVERDUE_DAYS: u64 = 35;
pub const SECONDS_PER_DAY: u64 = 24 * 3600;

#[derive(Serialize, Deserialize)]
pub struct LastScrub {
    /// In seconds since 1970.
    pub ended: u64,
    pub result: ScrubResult,
    /// In bytes.
    pub checked: u64,
    pub repaired: u64,
    /// The read and checksum errors that the drives gave while it ran.
    pub errors: u64,
    /// How many paths.
    pub damaged: u64,
    pub unreachable: u64,
    /// How many drives it did not read in full.
    pub unchecked_drives: u64,
}

/// Each of these hides the ones before it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ScrubResult {
    Clean,
    Repaired,
    /// It left something unread or unrepaired.
    Incomplete,
    /// Some paths were beyond repair.
    Damaged,
}

impl From<EndedScrub> for LastScrub {
    fn from(scrub: EndedScrub) -> Self {
        let EndedScrub { time, tally, damaged, unreachable, unchecked_drives, .. } = scrub;
        let result = if damaged > 0 {
            ScrubResult::Damaged
        } else if scrub.is_unfinished || unreachable > 0 || unchecked_drives > 0 {
            ScrubResult::Incomplete
        } else if tally.repaired > 0 || tally.errors > 0 {
            ScrubResult::Repaired
        } else {
            ScrubResult::Clean
        };
        let ScrubTally { checked, repaired, errors } = tally;
        Self {
            ended: time,
            result,
            checked,
            repaired,
            errors,
            damaged,
            unreachable,
            unchecked_drives,
        }
    }
}

/// A time far ahead of `now` came from a wrong clock, and must not put the next scrub off.
pub(super) fn is_overdue(history: &ScrubHistory, now: u64) -> bool {
    now.abs_diff(history.unchecked_since) > OVERDUE_DAYS * SECONDS_PER_DAY
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_scrub_that_left_nothing_out_is_clean_or_repaired() {
        let clean = EndedScrub {
            time: 1,
            tally: ScrubTally::default(),
            damaged: 0,
            unreachable: 0,
            unchecked_drives: 0,
            is_unfinished: false,
        };
        let repaired =
            EndedScrub { tally: ScrubTally { checked: 9, repaired: 1, errors: 0 }, ..clean };
        for (scrub, expected) in [
            (clean, ScrubResult::Clean),
            (repaired, ScrubResult::Repaired),
            (EndedScrub { unchecked_drives: 1, ..repaired }, ScrubResult::Incomplete),
            (EndedScrub { unreachable: 1, ..clean }, ScrubResult::Incomplete),
            (EndedScrub { is_unfinished: true, ..clean }, ScrubResult::Incomplete),
            (EndedScrub { damaged: 1, is_unfinished: true, ..clean }, ScrubResult::Damaged),
        ] {
            assert_eq!(LastScrub::from(scrub).result, expected);
        }
    }

    #[test]
    fn a_monthly_scrub_is_never_overdue_and_a_wrong_clock_puts_none_off() {
        let history = ScrubHistory { unchecked_since: 1000 * SECONDS_PER_DAY, last: None };
        let overdue = [999, 1032, 1036, 100].map(|day| is_overdue(&history, day * SECONDS_PER_DAY));
        assert_eq!(overdue, [false, false, true, true]);
    }
}
