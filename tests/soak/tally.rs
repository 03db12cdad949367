//! Counts what a soak has done.

use std::collections::BTreeMap;
use std::fmt;

use parking_lot::Mutex;

#[derive(Default)]
pub struct Tally(Mutex<BTreeMap<&'static str, u64>>);

impl Tally {
    pub fn count(&self, kind: &'static str) {
        self.add(kind, 1);
    }

    pub fn add(&self, kind: &'static str, count: u64) {
        *self.0.lock().entry(kind).or_default() += count;
    }

    /// Those of `kinds` that have never happened.
    pub fn missing(&self, kinds: &[&'static str]) -> Vec<&'static str> {
        let counts = self.0.lock();
        kinds
            .iter()
            .copied()
            .filter(|kind| counts.get(kind).is_none_or(|&count| count == 0))
            .collect()
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.lock().iter().try_for_each(|(kind, count)| writeln!(f, "{count:>10}  {kind}"))
    }
}
