//! Turns steps into a program over buffers, and runs it.

use super::kernel::{Kernel, Program};
use super::peel::Step;
use super::{Cell, Code};

/// A fixed list of XORs from input buffers to output buffers.
///
/// [`Code::plan`] and [`Code::encoder`] make them.
#[derive(Debug)]
pub struct Plan {
    reads: Vec<Cell>,
    pub(super) program: Program,
}

impl Plan {
    /// The cells that [`Plan::run`] takes as inputs, sorted. Empty for an encoder.
    pub fn reads(&self) -> &[Cell] {
        &self.reads
    }

    /// Computes the outputs from the inputs, with the widest vectors that the CPU has.
    ///
    /// The slices may have any alignment and any one length; multiples of 64 are fastest.
    /// Panics if the lengths differ, or the number of inputs or outputs is not the plan's.
    pub fn run(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        self.program.run(Kernel::best(), inputs, outputs);
    }

    pub(super) fn bytes(&self) -> usize {
        size_of::<Plan>() + size_of_val(self.reads()) + self.program.bytes()
    }

    pub(super) fn encoder<'a>(
        fragments: usize,
        cells: impl Iterator<Item = &'a [usize]> + Clone,
    ) -> Plan {
        let mut program = Program::new(fragments, cells.clone().count());
        for (output, sources) in cells.enumerate() {
            program.push(fragments + output, sources);
        }
        let reads = Vec::new();
        Plan { reads, program }
    }

    /// Gives every value a slot. One that is wanted is computed straight into its output, a copy
    /// shares the slot of its source, and the rest take turns in scratch slots.
    pub(super) fn compile(code: &Code, steps: &[Step], wanted: &[usize]) -> Plan {
        let values = code.fragment_value(code.fragments());
        let mut original: Vec<usize> = (0..values).collect();
        let mut sums = Vec::new();
        for step in steps {
            let sources: Vec<usize> = step.sources.iter().map(|&value| original[value]).collect();
            match sources[..] {
                [source] => original[step.value] = source,
                _ => sums.push((step.value, sources)),
            }
        }
        let wanted: Vec<usize> = wanted.iter().map(|&value| original[value]).collect();

        let mut uses = vec![0usize; values];
        let used = sums.iter().flat_map(|(_, sources)| sources).chain(&wanted);
        used.for_each(|&value| uses[value] += 1);
        let mut computed = vec![false; values];
        sums.iter().for_each(|&(value, _)| computed[value] = true);
        let read = (0..code.cells.len()).filter(|&id| uses[id] > 0 && !computed[id]);
        let read: Vec<usize> = read.collect();

        let mut slots = vec![None; values];
        for (slot, &value) in read.iter().chain(&wanted).enumerate() {
            slots[value].get_or_insert(slot);
        }
        let mut program = Program::new(read.len(), wanted.len());
        let mut free = Vec::new();
        for (value, sources) in sums {
            let scratch = || free.pop().unwrap_or_else(|| program.add_scratch());
            let target = *slots[value].get_or_insert_with(scratch);
            let mut operands = Vec::new();
            for source in sources {
                let slot = slots[source].expect("a step uses only earlier values");
                operands.push(slot);
                uses[source] -= 1;
                if uses[source] == 0 && slot >= read.len() + wanted.len() {
                    free.push(slot);
                }
            }
            program.push(target, &operands);
        }
        for (output, value) in (read.len()..).zip(wanted) {
            if let Some(slot) = slots[value].filter(|&slot| slot != output) {
                program.push(output, &[slot]);
            }
        }
        let reads = read.iter().map(|&id| code.cells[id].place).collect();
        Plan { reads, program }
    }
}
