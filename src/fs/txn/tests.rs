//! What a failed transaction leaves behind.

use super::state::State;
use super::transaction::Txn;
use crate::fs::error::{Error, Result};
use crate::fs::format::{Attr, ROOT};
use crate::fs::names::NewFile;
use crate::sim::Rig;
use crate::store::Access;

/// Runs a transaction on a new pool that makes a file, does `then` with it, and fails.
fn fail_after(then: impl FnOnce(&mut Txn, &mut Attr)) -> State {
    let store = Rig::plain(0, 3, 1).open_store(Access::ReadWrite).unwrap();
    let mut state = State::load(&store, &[]).unwrap();
    let before = state.save();

    let result: Result<()> = Txn::run(&mut state, &store, true, |txn| {
        let mut file = txn.inodes_mut().allocate(ROOT, &NewFile::new(libc::S_IFREG, (0, 0)));
        txn.inodes_mut().put(&file)?;
        then(txn, &mut file);
        Err(Error::Invalid)
    });

    assert!(matches!(result, Err(Error::Invalid)));
    assert_eq!(state.save(), before);
    state
}

#[test]
fn a_failed_transaction_changes_nothing() {
    let state = fail_after(|txn, file| {
        txn.entries_mut().bind(ROOT, b"name", (file.ino, file.kind()), None).unwrap()
    });
    assert_eq!(state.entries().get(ROOT, b"name").unwrap(), None);
}

#[test]
#[should_panic(expected = "after it had changed the write buffer")]
fn a_transaction_may_not_fail_once_it_has_buffered_bytes() {
    fail_after(|txn, file| txn.contents_mut().write(file, 0, vec![1].into()).unwrap());
}
