//! The checks that debug builds make on the use of locks.

use super::held::check_may_wait_for_io;
use super::locks::{Mutex, RwLock};
use super::order::Rank;

#[test]
fn locks_may_be_taken_in_order_and_released_in_any() {
    let (first, last) = (RwLock::new(Rank::FsState, 1), Mutex::leaf(2));
    let (read, locked) = (first.read(), last.lock());
    drop(read);
    drop(locked);
    assert_eq!(*first.write() + *last.lock(), 3);
}

#[test]
#[cfg_attr(not(debug_assertions), ignore = "only debug builds check the order")]
#[should_panic(expected = "the lock Checkpoint was taken under FsState")]
fn a_lock_taken_out_of_order_is_caught() {
    let (earlier, later) = (Mutex::new(Rank::Checkpoint, ()), RwLock::new(Rank::FsState, ()));
    let _later = later.write();
    let _earlier = earlier.lock();
}

#[test]
#[cfg_attr(not(debug_assertions), ignore = "only debug builds check the order")]
#[should_panic(expected = "the lock FsState was taken under FsState")]
fn reading_twice_at_once_is_caught() {
    let lock = RwLock::new(Rank::FsState, ());
    let _reads = (lock.read(), lock.read());
}

#[test]
fn a_lock_may_be_tried_out_of_order() {
    let (earlier, later) = (Mutex::new(Rank::Checkpoint, ()), Mutex::leaf(()));
    let _later = later.lock();
    assert!(earlier.try_lock().is_some());
}

#[test]
#[cfg_attr(not(debug_assertions), ignore = "only debug builds check the order")]
#[should_panic(expected = "the lock Segments is held across drive I/O")]
fn a_lock_for_memory_only_is_caught_across_io() {
    let (outer, inner) = (Mutex::new(Rank::Commit, ()), Mutex::new(Rank::Segments, ()));
    let _outer = outer.lock();
    check_may_wait_for_io();

    let _inner = inner.lock();
    check_may_wait_for_io();
}

#[test]
#[cfg_attr(not(debug_assertions), ignore = "only debug builds check the order")]
#[should_panic(expected = "the lock FsState is held across drive I/O")]
fn the_lock_that_requests_need_is_caught_across_io_even_under_a_later_one() {
    let (state, later) = (RwLock::new(Rank::FsState, ()), Mutex::new(Rank::SyncWait, ()));
    let _locks = (state.read(), later.lock());
    check_may_wait_for_io();
}
