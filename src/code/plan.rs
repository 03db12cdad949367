//! A list of XORs that is worked out once and runs on any bytes.

use super::Cell;
use super::kernel::{Kernel, Program};
use super::schedule::{Step, schedule};

/// A fixed list of XORs from input buffers to output buffers.
///
/// [`Code::plan`](super::Code::plan) and [`Code::encoder`](super::Code::encoder) make them.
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

    pub(super) fn new(reads: Vec<Cell>, program: Program) -> Plan {
        Plan { reads, program }
    }

    pub(super) fn bytes(&self) -> usize {
        size_of::<Plan>() + size_of_val(self.reads()) + self.program.bytes()
    }

    pub(super) fn encoder<'a>(fragments: usize, cells: impl Iterator<Item = &'a [usize]>) -> Plan {
        let step = |(value, cell): (_, &[usize])| Step { value, sources: cell.to_vec() };
        let steps: Vec<Step> = (fragments..).zip(cells).map(step).collect();
        let outputs = steps.len();
        let mut program = Program::new(fragments, outputs);
        for step in schedule(steps, fragments + outputs) {
            program.push(step.value, &step.sources);
        }
        Plan::new(Vec::new(), program)
    }
}
