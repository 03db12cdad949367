//! Using the tree without waiting for a drive.
//!
//! The tree's owner holds a lock that every request needs, so nodes are not read under it. Within
//! [`Loader::without_waiting`], a lookup that needs a node which is not in memory fails with
//! [`Error::NotLoaded`]. The owner then unlocks, has the node loaded, and tries again.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::cache::NodeCache;
use super::node::{Link, Node};
use crate::store::{self, Address};
use crate::sync::per_thread;
use crate::wire::Malformed;

pub type Result<T> = std::result::Result<T, Error>;

/// Why a lookup failed.
#[derive(Clone, Debug)]
pub enum Error {
    /// Nothing is wrong, but nodes have to be loaded first. Whoever gets this has to pass it on.
    NotLoaded(Wanted),
    Store(store::Error),
}

/// The node that a lookup stopped at, and those that it is likely to need next.
#[derive(Clone, Debug)]
pub struct Wanted(pub(super) Vec<Link>);

/// What reading each node gave. A failure is kept too, so that the next attempt meets it.
type Loaded = BTreeMap<Address, store::Result<Arc<Node>>>;

per_thread! {
    /// What has been loaded for the attempt that this thread is in, if it is in one.
    fn with_attempt: Option<Loaded> = None
}

/// Loads nodes for one request, and keeps them until it is dropped. So however small the cache is,
/// each attempt gets further than the one before.
pub struct Loader<'a> {
    nodes: &'a NodeCache,
    loaded: Loaded,
}

impl<'a> Loader<'a> {
    pub(super) fn new(nodes: &'a NodeCache) -> Self {
        Self { nodes, loaded: Loaded::new() }
    }

    /// Runs `attempt`, whose lookups may use only the nodes that are cached or have been loaded.
    pub fn without_waiting<T>(&mut self, attempt: impl FnOnce() -> T) -> T {
        with_attempt(|current| *current = Some(std::mem::take(&mut self.loaded)));
        let result = attempt();
        self.loaded = with_attempt(Option::take).unwrap_or_default();
        result
    }

    /// Waits for the drives.
    pub fn load(&mut self, wanted: Wanted) {
        for link in wanted.0 {
            self.loaded.entry(link.address).or_insert_with(|| self.nodes.get(link));
        }
    }
}

/// A node for a lookup. It waits for the drives only outside [`Loader::without_waiting`].
pub(super) fn look_up(nodes: &NodeCache, link: Link) -> Result<Arc<Node>> {
    let node = match nodes.cached(link.address) {
        Some(node) => node,
        None => match with_attempt(|loaded| Some(loaded.as_ref()?.get(&link.address).cloned())) {
            None => nodes.get(link)?,
            Some(Some(read)) => read?,
            Some(None) => return Err(Error::NotLoaded(Wanted(vec![link]))),
        },
    };
    link.check(&node)?;
    Ok(node)
}

impl From<store::Error> for Error {
    fn from(error: store::Error) -> Self {
        Self::Store(error)
    }
}

impl From<Malformed> for Error {
    fn from(error: Malformed) -> Self {
        Self::Store(error.into())
    }
}
