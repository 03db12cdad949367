//! Orders XORs so that a buffer which is read twice is still in cache the second time.
//!
//! A `shift` code shows what is at stake. Parity after parity, it reads all the data once for each
//! parity. Row after row, it soon comes back to each fragment, and then is done with it.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::iter::successors;
use std::mem::{replace, take};

/// One XOR. A *value* is a number that stands for a buffer, such as a cell or a fragment.
#[derive(Clone, Default)]
pub struct Step {
    pub value: usize,
    /// Values that are given, and values of earlier steps.
    pub sources: Vec<usize>,
}

/// The same steps in a better order, and each with its sources in a better order.
///
/// Every value is below `values`, and no two steps compute the same one.
pub fn schedule(mut steps: Vec<Step>, values: usize) -> Vec<Step> {
    if steps.len() < 2 {
        return steps;
    }
    let order = order_steps(&steps, values).into_iter();
    let mut steps: Vec<Step> = order.map(|index| take(&mut steps[index])).collect();
    order_sources(&mut steps, values);
    steps
}

/// The steps' indices, in the order in which they should run.
///
/// Of the steps that can run, it takes the one with the largest share of *warm* sources, which are
/// those that an earlier step read or wrote. Among equals, it takes the one that has waited
/// longest.
fn order_steps(steps: &[Step], values: usize) -> Vec<usize> {
    let mut readers = Readers::new(steps, values);
    let mut computed = vec![false; values];
    steps.iter().for_each(|step| computed[step.value] = true);
    // For each step, how many of its sources are yet to be computed, and how many are warm.
    let awaited = |step: &Step| step.sources.iter().filter(|&&source| computed[source]).count();
    let mut awaited: Vec<usize> = steps.iter().map(awaited).collect();
    let mut warm = vec![0; steps.len()];

    // A step is queued anew whenever it gets warmer, and only its first turn counts.
    let ready = (0..steps.len()).filter(|&index| awaited[index] == 0);
    let mut queue: BinaryHeap<_> = ready.map(|index| (0, Reverse((0, index)))).collect();
    let mut taken = vec![false; steps.len()];
    let mut order = Vec::with_capacity(steps.len());
    while order.len() < steps.len() {
        let (_, Reverse((_, index))) =
            queue.pop().expect("no steps wait for each other in a circle");
        if replace(&mut taken[index], true) {
            continue;
        }
        order.push(index);
        for &value in steps[index].sources.iter().chain([&steps[index].value]) {
            for reader in readers.take(value).filter(|&reader| !taken[reader]) {
                warm[reader] += 1;
                awaited[reader] -= usize::from(computed[value]);
                if awaited[reader] == 0 {
                    let percent = 100 * warm[reader] / steps[reader].sources.len();
                    queue.push((percent, Reverse((order.len(), reader))));
                }
            }
        }
    }
    order
}

/// For each value, the indices of the steps that read it. They are linked lists in one allocation,
/// because a read from a degraded pool may be waiting for the plan.
struct Readers {
    heads: Vec<Option<usize>>,
    /// A step's index, and the position of the next link.
    links: Vec<(usize, Option<usize>)>,
}

impl Readers {
    fn new(steps: &[Step], values: usize) -> Readers {
        let (mut heads, mut links) = (vec![None; values], Vec::new());
        for (index, step) in steps.iter().enumerate() {
            for &source in &step.sources {
                links.push((index, heads[source].replace(links.len())));
            }
        }
        Readers { heads, links }
    }

    /// A value's readers the first time that it is asked for, and none after that.
    fn take(&mut self, value: usize) -> impl Iterator<Item = usize> {
        let positions = successors(self.heads[value].take(), |&at| self.links[at].1);
        positions.map(|at| self.links[at].0)
    }
}

/// Buffers that lie whole pages apart compete for one cache set, which holds about eight of them.
/// So a step reads first what was used longest ago, before its other reads push that out, and
/// reads last what is needed again soonest.
fn order_sources(steps: &mut [Step], values: usize) {
    let mut next_use = vec![usize::MAX; values];
    for (turn, step) in steps.iter_mut().enumerate().rev() {
        step.sources.sort_by_key(|&source| Reverse(next_use[source]));
        step.sources.iter().for_each(|&source| next_use[source] = turn);
    }

    let mut last_use = vec![usize::MAX; values];
    for (turn, step) in steps.iter_mut().enumerate() {
        // What the two steps before this one did not use is taken to be out of the set already.
        step.sources.sort_by_key(|&source| match last_use[source] {
            last if last < turn && turn - last <= 2 => last,
            _ => turn,
        });
        step.sources.iter().chain([&step.value]).for_each(|&value| last_use[value] = turn);
    }
}
