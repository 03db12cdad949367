//! Turns the steps of a decoding into a program over buffers.

use crate::code::kernel::Program;
use crate::code::schedule::{Step, schedule};
use crate::code::{Code, Plan};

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
            _ => sums.push(Step { value: step.value, sources }),
        }
    }
    let sums = schedule(sums, values);
    let wanted: Vec<usize> = wanted.iter().map(|&value| original[value]).collect();

    let mut uses = vec![0usize; values];
    let used = sums.iter().flat_map(|sum| &sum.sources).chain(&wanted);
    used.for_each(|&value| uses[value] += 1);
    let mut computed = vec![false; values];
    sums.iter().for_each(|sum| computed[sum.value] = true);
    let read = (0..code.cells.len()).filter(|&id| uses[id] > 0 && !computed[id]);
    let read: Vec<usize> = read.collect();

    let mut slots = vec![None; values];
    for (slot, &value) in read.iter().chain(&wanted).enumerate() {
        slots[value].get_or_insert(slot);
    }
    let mut program = Program::new(read.len(), wanted.len());
    let mut free = Vec::new();
    for Step { value, sources } in sums {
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
    Plan::new(reads, program)
}
