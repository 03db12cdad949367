//! Encodes a message over six columns, loses two of them, and peels it back.
//!
//! Run it with `cargo run --example encode_and_peel`.

use std::collections::BTreeMap;

use peelfs::code::{Cell, Code, Error, Target};

const MESSAGE: &str = "Any four of these six columns are enough to read this sentence.";
const LOST: [usize; 2] = [0, 3];

fn main() -> Result<(), Error> {
    let code = Code::auto(6, 2)?;
    let size = MESSAGE.len().div_ceil(code.fragments());
    let mut data = MESSAGE.as_bytes().to_vec();
    data.resize(size * code.fragments(), 0);
    let fragments: Vec<&[u8]> = data.chunks(size).collect();

    // A plain cell is its fragment. The encoder computes the others.
    let mut cells = BTreeMap::new();
    for column in 0..code.width() {
        let mut sums = Vec::new();
        for cell in (0..code.height(column)).map(|row| Cell { column, row }) {
            match code.cell(cell) {
                &[fragment] => cells.extend([(cell, fragments[fragment].to_vec())]),
                _ => sums.push((cell, vec![0; size])),
            }
        }
        let mut outputs: Vec<&mut [u8]> = sums.iter_mut().map(|(_, sum)| &mut sum[..]).collect();
        code.encoder(Some(column)).run(&fragments, &mut outputs);
        cells.extend(sums);
    }

    let lost = cells.extract_if(.., |cell, _| LOST.contains(&cell.column));
    let missing: Vec<Cell> = lost.map(|(cell, _)| cell).collect();

    let wanted: Vec<Target> = (0..code.fragments()).map(Target::Fragment).collect();
    let plan = code.plan(&missing, &wanted)?;
    let inputs: Vec<&[u8]> = plan.reads().iter().map(|cell| &cells[cell][..]).collect();
    let mut decoded = vec![0; data.len()];
    plan.run(&inputs, &mut decoded.chunks_mut(size).collect::<Vec<_>>());

    assert_eq!(decoded, data);
    let text = String::from_utf8_lossy(&decoded[..MESSAGE.len()]);
    println!("{} without columns {LOST:?}: {text}", code.name());
    Ok(())
}
