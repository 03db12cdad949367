//! The reader's audit notices when what it is given does not add up.

use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::reader::{COMPRESSION, Store, Tree, audit};
use crate::thawed::Thawed;

/// Falsifies what was read from `features/frames`, first of the store and then of the tree.
#[track_caller]
fn assert_refuses(complaint: &str, in_store: fn(&mut Store), in_tree: fn(&mut Tree)) {
    let pool = Thawed::pool("features", "frames");
    let mut store = Store::open(&pool.drives());
    in_store(&mut store);
    let mut tree = Tree::read(&store);
    in_tree(&mut tree);

    let refusal = catch_unwind(AssertUnwindSafe(|| audit(&tree))).unwrap_err();
    let formatted = refusal.downcast_ref::<String>().map(String::as_str);
    let message = formatted.or(refusal.downcast_ref().copied()).unwrap();
    assert!(message.contains(complaint), "{message}");
}

#[test]
fn a_count_that_is_one_too_high_is_refused() {
    assert_refuses("the bytes saved", |_| (), |tree| tree.bytes_saved += 1);
    assert_refuses("the held bytes", |_| (), |tree| tree.counters.held_bytes += 1);
    let raise = |store: &mut Store| store.segments.values_mut().next().unwrap().live_bytes += 1;
    assert_refuses("the live bytes", raise, |_| ());
}

#[test]
fn entries_that_disagree_on_the_numbers_in_their_frame_are_refused() {
    let shift = |tree: &mut Tree| {
        let cut = tree.frames().into_iter().find(|frame| frame.entries > 1).unwrap();
        let last = tree.blocks.values_mut().rfind(|block| block.address == cut.address).unwrap();
        last.place.as_mut().unwrap().skip -= 1;
    };
    assert_refuses("entries disagree", |_| (), shift);
}

#[test]
fn a_missing_manifest_is_refused() {
    assert_refuses("no manifest", |_| (), |tree| tree.keys.retain(|key, _| key[0] != 3));
}

#[test]
fn frames_in_a_pool_without_their_feature_are_refused() {
    assert_refuses("without the feature", |store| store.record.features &= !COMPRESSION, |_| ());
}
