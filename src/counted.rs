//! Steps that tests count, to show that the work of an operation does not grow with the pool.

use std::cell::Cell;

#[derive(Clone, Copy)]
pub enum Step {
    /// A pass has come to an entry of the segment table.
    VisitSegment,
    /// A walk of the tree has come to a node.
    VisitNode,
    /// A drive has given the name and length of a column file.
    ListFile,
    /// The search for unreadable files has come to a name.
    TryPath,
}

thread_local! {
    static COUNTS: [Cell<usize>; 4] = const { [const { Cell::new(0) }; 4] };
}

impl Step {
    pub fn add(self, steps: usize) {
        COUNTS.with(|counts| counts[self as usize].update(|count| count + steps));
    }

    /// How many of these steps `work` takes on this thread.
    pub fn count_in(self, work: impl FnOnce()) -> usize {
        let count = || COUNTS.with(|counts| counts[self as usize].get());
        let before = count();
        work();
        count() - before
    }
}
