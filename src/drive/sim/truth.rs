//! What a simulated drive should hold, and which of its damage peelfs has had the chance to see.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::file::{File, put};
use crate::drive::buffer::PAGE;

type Pages = BTreeSet<(String, usize)>;

#[derive(Default)]
pub struct Truth {
    /// The files as they were written.
    intended: BTreeMap<String, Vec<u8>>,
    /// The bad pages that peelfs has been given, or has been told are missing.
    met: Pages,
    /// Those of them that it met before the running commit began, and before the last one did.
    committing: Pages,
    committed: Pages,
}

fn page(bytes: &[u8], number: usize) -> Option<&[u8]> {
    bytes.get(number * PAGE..(number + 1) * PAGE)
}

fn stays_bad(file: Option<&File>, number: usize) -> bool {
    file.and_then(|file| file.bad.get(&number)).is_some_and(|bad| bad.is_lasting)
}

impl Truth {
    pub fn written(&mut self, name: &str, file: Option<&File>, offset: usize, bytes: &[u8]) {
        put(self.intended.entry(name.to_owned()).or_default(), offset, bytes);
        let pages = offset / PAGE..(offset + bytes.len()) / PAGE;
        for number in pages.filter(|&number| !stays_bad(file, number)) {
            self.forget(name, number..number + 1);
        }
    }

    pub fn shortened(&mut self, name: &str, len: usize) {
        self.intended.get_mut(name).into_iter().for_each(|bytes| bytes.truncate(len));
        self.forget(name, len / PAGE..usize::MAX);
        self.intended.retain(|_, bytes| !bytes.is_empty());
    }

    /// Notes that what was met of these pages no longer holds.
    pub fn forget(&mut self, name: &str, pages: Range<usize>) {
        for set in [&mut self.met, &mut self.committing, &mut self.committed] {
            set.retain(|(other, number)| other != name || !pages.contains(number));
        }
    }

    fn is_right(&self, name: &str, file: Option<&File>, number: usize) -> bool {
        let intended = self.intended.get(name).and_then(|bytes| page(bytes, number));
        file.is_some_and(|file| {
            intended.is_some()
                && intended == page(&file.bytes, number)
                && !file.bad.contains_key(&number)
        })
    }

    /// Notes that peelfs has been shown these pages as they are.
    pub fn shown(&mut self, name: &str, file: Option<&File>, pages: Range<usize>) {
        let len = self.intended.get(name).map_or(0, |bytes| bytes.len() / PAGE);
        for number in pages.start..pages.end.min(len) {
            if !self.is_right(name, file, number) {
                self.met.insert((name.to_owned(), number));
            } else if !self.met.is_empty() {
                self.forget(name, number..number + 1);
            }
        }
    }

    /// Notes that peelfs has been told the length of every file that `is_listed` accepts.
    pub fn listed(&mut self, files: &BTreeMap<String, File>, is_listed: impl Fn(&str) -> bool) {
        for name in self.intended.keys().filter(|name| is_listed(name)).cloned().collect::<Vec<_>>()
        {
            let len = files.get(&name).map_or(0, |file| file.bytes.len());
            // A length tells nothing of a lasting bad sector, which outlives the rebuild of its page.
            let (file, end) = (files.get(&name), self.intended[&name].len() / PAGE);
            for number in (len / PAGE..end).filter(|&number| !stays_bad(file, number)) {
                self.shown(&name, file, number..number + 1);
            }
        }
    }

    pub fn commit_begins(&mut self) {
        self.committing = self.met.clone();
    }

    pub fn commit_ends(&mut self) {
        self.committed = self.committing.clone();
    }

    /// A new mount knows only what was committed.
    pub fn restart(&mut self) {
        self.met = self.committed.clone();
        self.commit_begins();
    }

    /// The pages, of a file's first `len` bytes, that are wrong; each with whether it has been met.
    /// A lasting bad sector that has not been met is left out, since it may have just been written.
    pub fn damage(&self, name: &str, file: Option<&File>, len: usize) -> Vec<(usize, bool)> {
        let wrong = (0..len / PAGE).filter(|&number| !self.is_right(name, file, number));
        let wrong = wrong.map(|number| (number, self.met.contains(&(name.to_owned(), number))));
        wrong.filter(|&(number, is_met)| is_met || !stays_bad(file, number)).collect()
    }

    /// The files as they would be if the only damage were that which has been committed as met.
    pub fn as_known(&self, files: &BTreeMap<String, File>) -> BTreeMap<String, File> {
        let mut known = self.intended.clone();
        for (name, number) in &self.committed {
            if !self.is_right(name, files.get(name), *number) {
                put(known.entry(name.clone()).or_default(), number * PAGE, &[0; PAGE]);
            }
        }
        known.into_iter().map(|(name, bytes)| (name, File { bytes, ..File::default() })).collect()
    }
}
