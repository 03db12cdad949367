//! Proves a code's tolerance by trying every erasure pattern.

use super::decode::{Peeler, members};
use super::{Code, Error};

const MAX_PATTERNS: u128 = 1_000_000;
/// A bound on patterns times the work for one, which keeps the slowest proof under a minute.
const MAX_WORK: u128 = 4_000_000_000;

/// The outcome of trying every erasure pattern, up to the first that fails.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Verdict {
    /// How many patterns were tried.
    pub patterns: usize,
    /// How many of them peeling alone did not decode.
    pub stalls: usize,
    /// Whether the tolerance holds with no space to spare (maximum distance separable).
    pub mds: bool,
    /// Columns whose loss destroys data, or `None` if the tolerance holds.
    pub counterexample: Option<Vec<usize>>,
    /// The fragments that the counterexample leaves unknown.
    pub unknown: Vec<usize>,
}

/// Tries every set of lost columns that the code claims to tolerate.
///
/// Unlike [`Code::check`], it fails only if there are too many.
pub fn verify(code: &Code) -> Result<Verdict, Error> {
    let mut verdict = code.try_losses(code.tolerate())?;
    verdict.mds = verdict.counterexample.is_none() && code.has_mds_shape();
    Ok(verdict)
}

impl Code {
    /// Proves that every set of [`Code::tolerate`] lost columns decodes.
    ///
    /// Fails with [`Error::Counterexample`] if one does not. Fails at once past a million such
    /// sets, or when their number times the table's size is past four billion.
    pub fn check(&self) -> Result<(), Error> {
        let verdict = verify(self)?;
        verdict.counterexample.map_or(Ok(()), |lost| {
            Err(Error::Counterexample {
                name: self.name().to_owned(),
                lost,
                unknown: verdict.unknown,
            })
        })
    }

    /// Tries every set of `losses` columns.
    pub(super) fn try_losses(&self, losses: usize) -> Result<Verdict, Error> {
        let count = binomial(self.width(), losses);
        afford(self.name(), count, self.terms())?;
        let mut peeler = Peeler::new(self);
        let mut verdict = Verdict::default();
        let mut elimination = 0;
        for lost in patterns(self.width(), losses) {
            verdict.patterns += 1;
            peeler.peel(&[], lost);
            let stalled = peeler.unknown().count();
            if stalled == 0 {
                continue;
            }
            verdict.stalls += 1;
            peeler.eliminate();
            verdict.unknown.extend(peeler.unknown());
            if !verdict.unknown.is_empty() {
                verdict.counterexample = Some(members(lost).collect());
                break;
            }
            // What elimination costs shows only on the way, so go by its mean so far.
            elimination += (stalled * stalled * stalled.div_ceil(64)) as u64;
            afford(self.name(), count, (elimination / verdict.patterns as u64) as usize)?;
        }
        Ok(verdict)
    }
}

/// Refuses if `work` for each of so many patterns is too much.
pub(super) fn afford(name: &str, patterns: u128, work: usize) -> Result<(), Error> {
    let limit = MAX_PATTERNS.min(MAX_WORK / work.max(1) as u128);
    if patterns <= limit {
        return Ok(());
    }
    Err(Error::TooLargeToVerify {
        name: name.to_owned(),
        cause: format!("it has {patterns} erasure patterns, and the limit at its size is {limit}"),
    })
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
