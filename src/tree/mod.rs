//! An ordered map of byte strings: a copy-on-write B+tree whose nodes are blocks of the store.
//!
//! Changes collect in memory, in front of the stored tree, and [`FrozenTree::write`] merges them
//! in one pass. So a change cannot fail, a failed write loses nothing, and stored nodes are never edited.
//!
//! A node that cannot be read is *lost* if no drive's return would help, and *out of reach*
//! otherwise. Either way it leaves a *gap* in the keys. A change that belongs in a gap is
//! *stranded*: it stays in memory and in the commit record until the node can be read again, or is
//! taken out of the tree.
//!
//! Each file uses only those below it:
//!
//! | file | job |
//! |---|---|
//! | `btree` | [`Tree`]: the stored tree and the pending changes, seen as one map |
//! | `frozen` | the tree at one instant, for a commit to write without the lock |
//! | `scan` | visiting the entries of both in order |
//! | `merge` | working out which nodes the changes replace |
//! | `builder` | cutting entries into new nodes, and appending those to the store |
//! | `stored` | the tree as it was last written |
//! | `changes` | the pending changes, and undoing a transaction |
//! | `loader` | looking up nodes without waiting for a drive |
//! | `cache` | reading nodes from the store |
//! | `node`, `key` | the bytes of a node, and comparing keys |

mod btree;
mod builder;
mod cache;
mod changes;
mod frozen;
mod key;
mod loader;
mod merge;
mod node;
mod scan;
mod stored;

pub use btree::Tree;
pub use frozen::{FrozenTree, Superseded};
pub use loader::{Error, Loader, Wanted};
pub use scan::Found;
pub use stored::{LostNode, NodePlace, StoredTree};
