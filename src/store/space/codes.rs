//! Which code a new segment gets.

use std::collections::BTreeMap;
use std::sync::Arc;

use peelfs::code::Code;

use crate::store::format::{Class, FileLayout, Layout, Policy, PoolSettings, WIDEST_CODE};
use crate::sync::Mutex;

/// Chooses codes by the pool's policy. It builds each one once, and keeps it.
#[derive(Default)]
pub struct Codes {
    autos: Mutex<BTreeMap<Shape, Option<Arc<Layout>>>>,
    fixed: Mutex<Option<Arc<Layout>>>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Shape {
    width: usize,
    tolerate: usize,
}

impl Codes {
    /// The code that `auto` stands for, if there is one of this width and tolerance.
    pub fn auto(&self, width: usize, tolerate: usize) -> Option<Arc<Layout>> {
        let build = || Code::auto(width, tolerate).ok().map(Arc::new).map(Layout::new);
        self.autos.lock().entry(Shape { width, tolerate }).or_insert_with(build).clone()
    }

    /// The code for a segment when that many `drives` are present and have free space. If it is
    /// wider than that, the remaining columns go to absent drives, and are rebuilt on their return.
    pub fn choose(
        &self,
        settings: &PoolSettings,
        class: Class,
        drives: usize,
    ) -> Option<Arc<Layout>> {
        let tolerate = settings.policy.tolerate();
        let widest = drives.min(WIDEST_CODE).max(tolerate + 1);
        match (class, &settings.policy) {
            // Whichever drive is left has the names of its files.
            (Class::Tree, _) if settings.file_layout == FileLayout::Whole => {
                self.auto(widest, widest - 1)
            }
            // Losing a node loses all below it, so the tree outlasts the data by one drive.
            (Class::Tree, _) => {
                let width = widest.min(tolerate + 3);
                self.auto(width, (tolerate + 1).min(width - 1))
            }
            (Class::Data, Policy::Auto { .. }) => {
                (tolerate + 1..=widest).rev().find_map(|width| self.auto(width, tolerate))
            }
            (Class::Data, Policy::Fixed(code)) => {
                let mut fixed = self.fixed.lock();
                fixed.take_if(|layout| !Arc::ptr_eq(&layout.code, code));
                Some(fixed.get_or_insert_with(|| Layout::new(code.clone())).clone())
            }
        }
    }
}
