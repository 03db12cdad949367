//! Visiting entries in order: those of the stored tree, with the changes laid over them.

use super::cache::NodeCache;
use super::changes::Change;
use super::loader::{self, look_up};
use super::node::Link;
use super::stored::StoredTree;
use crate::store::{Error, Result};

/// What a scan meets.
pub enum Found<'a> {
    /// A key and its value.
    Entry(&'a [u8], &'a [u8]),
    /// A node cannot be read, so unknown entries may lie between the last entry and the next.
    Gap(&'a Error),
}

/// What a scan of the stored tree meets.
enum Step<'a> {
    Entry(&'a [u8], &'a [u8]),
    /// A node that cannot be read, and the keys that it spans.
    Unreadable(Span<'a>, Error),
    End,
}

/// The keys from `start` up to but not including `end`.
#[derive(Clone, Copy)]
struct Span<'a> {
    start: &'a [u8],
    end: &'a [u8],
}

/// Visits the entries and gaps from `start` up to but not including `end`, until `visit` returns
/// false. `changes` are those from `start` on, in order.
pub fn scan<'a>(
    stored: &StoredTree,
    changes: impl Iterator<Item = (&'a [u8], &'a Change)>,
    start: &[u8],
    end: &[u8],
    mut visit: impl FnMut(Found) -> Result<bool>,
) -> loader::Result<()> {
    if start >= end {
        return Ok(());
    }
    let mut changes = changes.take_while(|&(key, _)| key < end).peekable();

    let mut merged = |step: Step| -> Result<bool> {
        // First come the pending entries that precede what the stored tree has reached.
        let reached = match &step {
            Step::Entry(key, _) => key,
            Step::Unreadable(span, _) => span.start,
            Step::End => end,
        };
        while let Some((key, change)) = changes.next_if(|&(key, _)| key < reached) {
            if let Some(value) = change
                && !visit(Found::Entry(key, value))?
            {
                return Ok(false);
            }
        }

        match step {
            Step::Entry(key, old) => match changes.next_if(|change| change.0 == key) {
                Some((_, Some(value))) => visit(Found::Entry(key, value)),
                Some((_, None)) => Ok(true),
                None => visit(Found::Entry(key, old)),
            },
            Step::Unreadable(span, error) => {
                // Unknown entries may lie before, between and after the stranded ones.
                while let Some((key, change)) = changes.next_if(|&(key, _)| key < span.end) {
                    if let Some(value) = change
                        && !(visit(Found::Gap(&error))? && visit(Found::Entry(key, value))?)
                    {
                        return Ok(false);
                    }
                }
                visit(Found::Gap(&error))
            }
            Step::End => Ok(false),
        }
    };

    let more = match stored.root() {
        Some(root) => scan_stored(stored.nodes(), root, Span { start, end }, &mut 0, &mut merged)?,
        None => true,
    };
    if more {
        merged(Step::End)?;
    }
    Ok(())
}

/// Scans the subtree at `link`. `span` is the part of the scan that falls in it. `leaves` counts the
/// leaves that the scan has passed. Returns whether to go on.
fn scan_stored(
    nodes: &NodeCache,
    link: Link,
    span: Span,
    leaves: &mut usize,
    visit: &mut impl FnMut(Step) -> Result<bool>,
) -> loader::Result<bool> {
    let node = match look_up(nodes, link) {
        Ok(node) => node,
        Err(loader::Error::Store(error)) => return Ok(visit(Step::Unreadable(span, error))?),
        Err(not_loaded) => return Err(not_loaded),
    };
    *leaves += usize::from(node.is_leaf());
    let first = if node.is_leaf() {
        node.search(span.start).unwrap_or_else(|index| index)
    } else {
        node.child_for(span.start)
    };

    let from = |first| (first..node.len()).take_while(|&index| node.key(index) < span.end);
    for index in from(first) {
        let more = if node.is_leaf() {
            let (key, value) = node.entry(index);
            visit(Step::Entry(key, value))?
        } else {
            let next = if index + 1 < node.len() { node.key(index + 1) } else { span.end };
            let own = Span { start: span.start.max(node.key(index)), end: span.end.min(next) };
            match scan_stored(nodes, node.child(index)?, own, leaves, visit) {
                // The scan will start over. The further it has come, the more leaves it asks for, so
                // that a long one starts over only a few times.
                Err(loader::Error::NotLoaded(mut wanted)) if node.level() == 1 => {
                    let following = from(index + 1).take(*leaves / 2);
                    wanted.0.extend(following.filter_map(|index| node.child(index).ok()));
                    return Err(loader::Error::NotLoaded(wanted));
                }
                more => more?,
            }
        };
        if !more {
            return Ok(false);
        }
    }
    Ok(true)
}
