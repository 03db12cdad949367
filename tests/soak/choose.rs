//! Picks a writer's next change at random.

use fastrand::Rng;

use crate::model::{Change, Content, KIB, MIB, Method, Name, State, Write, noise};

/// Few, so that changes often meet the same file.
const NAMES: Name = 12;
/// A workspace that has more than this deletes a file, which keeps the pool far from full.
const BUDGET: usize = 3 * MIB;
const XATTRS: [&str; 3] = ["user.a", "user.b", "user.c"];

/// A change that is valid in `state`.
pub fn next_change(state: &State, rng: &mut Rng) -> Change {
    loop {
        if let Some(change) = try_change(state, rng) {
            return change;
        }
    }
}

fn try_change(state: &State, rng: &mut Rng) -> Option<Change> {
    let (name, other) = (rng.usize(..NAMES), rng.usize(..NAMES));
    let Some(file) = state.file(name) else { return Some(Change::Create(name)) };
    if state.bytes() > BUDGET {
        return Some(Change::Unlink(name));
    }

    let (size, length, key) = (file.content.len(), random_length(rng), rng.choice(XATTRS)?);
    let inside = random_offset(rng, size);
    // Now and then past the end, which leaves a hole.
    let anywhere = if rng.u8(..8) == 0 { size + rng.usize(..100 * KIB) } else { inside };
    let write = |offset, data: Content, method| {
        (data.len() > 0).then_some(Change::Write(Write { name, offset, data, method }))
    };

    match rng.u8(..100) {
        0..25 => write(anywhere, Content::random(rng, length), Method::Buffered),
        25..32 => write(anywhere, Content::random(rng, length), Method::Direct),
        32..50 => write(size, Content::random(rng, length), Method::Append),
        50..54 => write(inside, Content::zeros(length.min(size - inside)), Method::PunchHole),
        54..64 => {
            let source = &state.file(other)?.content;
            let offset = random_offset(rng, source.len());
            let data = source.slice(offset..offset + length);
            let overlaps =
                state.id(other) == state.id(name) && offset.abs_diff(anywhere) < data.len();
            write(anywhere, data, Method::Copy { source: other, offset }).filter(|_| !overlaps)
        }
        64..71 => {
            Some(Change::Truncate { name, length: if rng.u8(..4) == 0 { 0 } else { anywhere } })
        }
        71..77 => Some(Change::Rename { from: name, to: other }),
        77..80 => state.id(other).map(|_| Change::Exchange(name, other)),
        80..88 => state.id(other).is_none().then_some(Change::Link { from: name, to: other }),
        88..91 => Some(Change::Unlink(name)),
        91..96 => Some(Change::SetXattr { name, key, value: noise(rng, length.min(20 * KIB)) }),
        _ => file.xattrs.contains_key(key).then_some(Change::RemoveXattr { name, key }),
    }
}

/// Mostly small enough to ride in a commit record, and sometimes more than one request can carry.
fn random_length(rng: &mut Rng) -> usize {
    match rng.u8(..100) {
        0..35 => rng.usize(1..300),
        35..55 => 4 * KIB * rng.usize(1..4),
        55..85 => rng.usize(1..40 * KIB),
        85..97 => rng.usize(1..400 * KIB),
        _ => rng.usize(MIB..2 * MIB),
    }
}

/// Up to `size`, and half of the time at the start of a page.
fn random_offset(rng: &mut Rng, size: usize) -> usize {
    let offset = rng.usize(..=size);
    if rng.bool() { offset - offset % (4 * KIB) } else { offset }
}
