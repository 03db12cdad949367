//! Proves a code's tolerance by trying every erasure pattern.

use super::peel::{Peeler, members};
use super::{Code, Error};

const MAX_PATTERNS: u128 = 1_000_000;
/// A bound on patterns times the work for one, which keeps the slowest proof under a minute.
pub(super) const MAX_WORK: u128 = 4_000_000_000;

/// The outcome of trying patterns until one fails.
#[derive(Default)]
pub(super) struct Survey {
    pub patterns: usize,
    /// How many of them peeling alone did not decode.
    pub stalls: usize,
    /// The lost columns and unknown fragments of a pattern that nothing decodes.
    pub failure: Option<(Vec<usize>, Vec<usize>)>,
}

impl Code {
    /// Proves that every set of [`Code::tolerate`] lost columns decodes.
    ///
    /// Fails with [`Error::Counterexample`] if one does not. Fails at once past a million such
    /// sets, or when their number times the table's size is past four billion.
    pub fn check(&self) -> Result<(), Error> {
        match self.survey()?.failure {
            None => Ok(()),
            Some((lost, unknown)) => Err(Error::Counterexample {
                name: self.name().to_owned(),
                lost,
                unknown,
            }),
        }
    }

    pub(super) fn survey(&self) -> Result<Survey, Error> {
        self.afford(self.terms())?;
        let mut peeler = Peeler::new(self);
        let mut survey = Survey::default();
        for lost in patterns(self.width(), self.tolerate()) {
            survey.patterns += 1;
            peeler.peel(&[], lost);
            let stalled = peeler.unknown().count();
            if stalled == 0 {
                continue;
            }
            survey.stalls += 1;
            peeler.eliminate();
            if peeler.unknown().next().is_some() {
                survey.failure = Some((members(lost).collect(), peeler.unknown().collect()));
                break;
            }
            self.afford(stalled * stalled * stalled.div_ceil(64))?;
        }
        Ok(survey)
    }

    /// Refuses if `work` for each pattern is too much.
    pub(super) fn afford(&self, work: usize) -> Result<(), Error> {
        let patterns = binomial(self.width(), self.tolerate());
        let limit = MAX_PATTERNS.min(MAX_WORK / work as u128);
        if patterns <= limit {
            return Ok(());
        }
        Err(Error::TooLargeToVerify {
            name: self.name().to_owned(),
            cause: format!(
                "it has {patterns} erasure patterns, and the limit at its size is {limit}"
            ),
        })
    }
}

pub(super) fn binomial(n: usize, k: usize) -> u128 {
    (0..k).fold(1, |product, i| product * (n - i) as u128 / (i + 1) as u128)
}

/// Every set of `lost` out of `width` columns, in ascending order of their bits.
pub(super) fn patterns(width: usize, lost: usize) -> impl Iterator<Item = u64> {
    // Gosper's step: carry the lowest run of ones upwards, and put the rest of it at the bottom.
    let next = |&set: &u128| {
        let carried = set + (set & set.wrapping_neg());
        (set != 0).then(|| carried | (set ^ carried) >> (set.trailing_zeros() + 2))
    };
    std::iter::successors(Some((1 << lost) - 1), next)
        .take_while(move |set| set >> width == 0)
        .map(|set| set as u64)
}
