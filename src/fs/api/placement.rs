//! The methods of [`Fs`] about which drives files are on.

use super::filesystem::Fs;
use crate::fs::damage::{Forecast, PathChecker, Trial, Unreadable};
use crate::fs::error::Result;
use crate::fs::format::Ino;
use crate::fs::reclaim::Regrouper;
use crate::fs::whereabouts::{SmallFiles, Whereabouts};
use crate::store::{Address, Outlook};

impl Fs {
    pub fn regrouper(&self) -> &Regrouper {
        &self.regrouper
    }

    pub fn whereabouts(&self, ino: Ino, outlook: &Outlook) -> Result<Whereabouts> {
        Whereabouts::of(ino, &self.transactions, (self.store(), outlook))
    }

    /// The paths that could not be read in an outlook, and whether it loses no node of the tree. Only
    /// then is the list exact.
    pub fn forecast(&self, outlook: &Outlook) -> (Unreadable, bool) {
        let tree = self.transactions.peek().tree().stored();
        let forecast = Forecast::new(outlook, &tree);
        let paths =
            PathChecker::new(&self.transactions, &self.namespace, &forecast).unreadable_paths();
        (paths, forecast.has_whole_tree())
    }

    /// See [`SmallFiles::next`].
    pub fn next_small_files(&self, pass: &mut SmallFiles) -> Result<Option<Vec<Address>>> {
        pass.next(&self.transactions)
    }
}
