//! All files, live or in a snapshot, by their inode numbers.

use super::catalog::Catalog;
use super::view::View;
use crate::fs::error::Result;
use crate::fs::format::{Counters, Horizon, Ino};
use crate::tree::Tree;

/// What the tables that read files are made from.
#[derive(Clone, Copy)]
pub struct Files<'a> {
    tree: &'a Tree,
    catalog: Catalog<'a>,
    /// The snapshot that is read in place of the live keys, if any is.
    in_place_of_live: Option<Horizon>,
}

impl<'a> Files<'a> {
    /// The files as users see them. A snapshot that is being restored is shown as if it had been.
    pub fn visible(tree: &'a Tree, counters: &'a Counters) -> Self {
        Self { in_place_of_live: counters.snapshots().restoring, ..Self::stored(tree, counters) }
    }

    /// The files as the tree has them, for whoever changes it.
    pub fn stored(tree: &'a Tree, counters: &'a Counters) -> Self {
        Self { tree, catalog: Catalog::new(tree, counters), in_place_of_live: None }
    }

    pub fn tree(self) -> &'a Tree {
        self.tree
    }

    pub fn catalog(self) -> Catalog<'a> {
        self.catalog
    }

    /// The keys among which a file's are. It has them under its [original](Ino::original) number.
    pub fn view_of(self, ino: Ino) -> Result<View<'a>> {
        let snapshot = match ino.snapshot() {
            None => self.in_place_of_live,
            // The folders that lead to the snapshots have no keys.
            Some(0) => Some(Horizon { number: 0, next_ino: Ino(0) }),
            Some(number) => Some(self.catalog.get(number)?.horizon),
        };
        Ok(View::new(self.tree, snapshot))
    }
}
