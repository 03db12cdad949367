//! Every build must read, scrub and write to the pools under `features/`, and keep their snapshots.
//! `recipes/features.sh` tells what was done to each.

use std::collections::BTreeSet;

use crate::harness::{Need, are_met};
use crate::reader::{
    ALL_FEATURES, Files, Frame, LAYOUTS, Reason, Snapshot, Store, Tree, decompress, snapshots,
    versions,
};
use crate::streams::receive;
use crate::thawed::Thawed;

/// The folder that has the files of a snapshot. The name that a rollback gives ends with the time.
fn folder_of(snapshot: &str) -> String {
    let is_of_rollback = snapshot.starts_with("before-rollback-");
    format!("files/{}", if is_of_rollback { "before-rollback" } else { snapshot })
}

/// A frozen pool, and what it must hold.
struct Subject {
    pool: Thawed,
    names: Vec<String>,
    /// The folder that has its live files.
    live: &'static str,
}

impl Subject {
    /// `is_special` says what this pool is there to cover.
    fn new(name: &str, live: &'static str, is_special: impl FnOnce(&Tree, &[Snapshot])) -> Subject {
        let pool = Thawed::pool("features", name);
        let store = Store::open(&pool.drives());
        let tree = Tree::read(&store);
        let list = snapshots(&tree);
        assert_eq!(store.record.features, ALL_FEATURES & !LAYOUTS);
        assert!(store.record.key_slots.is_empty() && !store.record.is_recompressing);
        assert!(tree.top_level > 0);
        is_special(&tree, &list);

        pool.import();
        let names = list.into_iter().map(|it| it.name).filter(|name| !name.is_empty()).collect();
        Subject { pool, names, live }
    }

    fn assert_whole(&self) {
        self.pool.assert_holds(None, self.live);
        self.names.iter().for_each(|name| self.pool.assert_holds(Some(name), &folder_of(name)));
    }

    /// Reads it as it was frozen, also without so many drives. Only then is it opened for writing.
    /// The scrub must check more than `least` bytes.
    fn read_and_scrub(&self, tolerance: usize, least: u64) {
        let stamp = || Store::open(&self.pool.drives()).record.stamp;
        let frozen_at = stamp();
        self.assert_whole();
        self.pool.pull(&self.pool.drives()[..tolerance]);
        self.assert_whole();
        self.pool.put_back();
        assert_eq!(stamp(), frozen_at);

        let scrub = self.pool.json("peelfs scrub --json");
        assert!(scrub["checked"].as_u64() > Some(least), "{scrub}");
        assert!(scrub["damaged"] == serde_json::json!([]) && scrub["repaired"] == 0, "{scrub}");
        assert_eq!(self.pool.snapshot_names(), self.names);
    }

    /// Changes files that the snapshots share, deletes the oldest snapshot if there is one, and
    /// moves what is left.
    fn write(mut self) {
        // The files in the pool are root's.
        if !are_met(&[Need::Fuse, Need::Root]) {
            return;
        }
        self.pool.sh(&format!("cp -a {} changed; peelfs mount mnt", self.live)).ok();
        self.live = "changed";
        self.pool.change(self.live, "rm many/2?; mv large big; seq 9999 >>big; seq 9999 >new");

        if !self.names.is_empty() {
            self.pool.sh(&format!("peelfs snapshot delete {}", self.names.remove(0))).ok();
        }
        self.pool.sh("peelfs unmount mnt; peelfs compact").ok();
        self.assert_whole();
    }
}

fn reasons(list: &[Snapshot]) -> Vec<Reason> {
    list.iter().map(|snapshot| snapshot.reason).collect()
}

#[track_caller]
fn assert_has_frame(tree: &Tree, that: &str, is_such: impl FnMut(&Frame) -> bool) {
    assert!(tree.frames().iter().any(is_such), "no frame {that}");
}

#[test]
fn a_pool_with_deleted_snapshots_and_a_rollback_whose_daemon_was_killed() {
    let subject = Subject::new("snapshots", "files/live", |tree, list| {
        let folders = list.iter().map(|snapshot| folder_of(&snapshot.name));
        assert!(folders.eq(["files/one", "files/two", "files/before-rollback", "files/three"]));
        assert!(list.iter().map(|snapshot| snapshot.horizon.number).eq([1, 3, 4, 5]));
        assert!(!tree.buffered.is_empty() && tree.counters.held_bytes > 0);
        assert!(tree.blocks.values().any(|block| block.saved_references > 1));

        assert!(tree.store.record.level > 0 && tree.bytes_saved > 0);
        assert_has_frame(tree, "is only in snapshots", |it| it.held_entries == it.entries);
        assert_has_frame(tree, "is partly held", |it| (1..it.entries).contains(&it.held_entries));

        // Versions are still read under the numbers 2 and 6, whose snapshots are deleted.
        let versions = versions(tree);
        let numbers: BTreeSet<_> = versions.iter().map(|version| version.number).collect();
        assert!(numbers.contains(&2) && numbers.contains(&6), "{numbers:?}");
        let mut by_key_and_number =
            versions.chunk_by(|a, b| (a.key, a.number) == (b.key, b.number));
        assert!(by_key_and_number.any(|both| both.len() == 2), "no value overrules an absence");
    });
    subject.read_and_scrub(2, 300_000);
    subject.write();
}

#[test]
fn a_pool_without_compression_that_has_received_two_streams() {
    let subject = Subject::new("received", "files/two", |tree, list| {
        assert_eq!(reasons(list), [Reason::Received; 2]);
        assert!(tree.counters.is_unchanged && tree.counters.cleared_up_to == 1);
        assert!(tree.store.record.level == 0 && tree.bytes_saved == 0 && tree.frames().is_empty());
    });
    subject.read_and_scrub(1, 300_000);
    subject.write();
}

#[test]
fn a_pool_that_was_killed_in_the_middle_of_a_receive() {
    let mut subject = Subject::new("interrupted", "files/one", |tree, list| {
        assert_eq!(reasons(list), [Reason::Received, Reason::Undo]);
        assert_eq!(tree.counters.restoring, Some(list[1].horizon));
        assert!(!Files::live(tree).has_the_live_keys());
        assert!(!tree.frames().is_empty());
    });
    subject.read_and_scrub(1, 100_000);

    // The first writer has undone the half of the stream, so that the whole of it fits.
    let store = Store::open(&subject.pool.drives());
    let tree = Tree::read(&store);
    assert_eq!(reasons(&snapshots(&tree)), [Reason::Received]);
    assert!(Files::at(&tree, tree.counters.latest.unwrap()).has_the_live_keys());

    receive(&subject.pool, "incremental").ok();
    subject.names.push("two".into());
    subject.live = "files/two";
    subject.write();
}

#[test]
fn a_pool_without_snapshots_whose_frames_were_converted_overwritten_and_compacted() {
    let subject = Subject::new("frames", "files/frames", |tree, _| {
        assert_eq!(tree.store.record.level, 7);
        assert!(tree.counters.last_number == 0 && tree.bytes_saved > 0);

        assert_has_frame(tree, "is whole", |it| it.entries == 1 && it.live_content == 65_536);
        assert_has_frame(tree, "is cut in two", |it| it.entries > 1 && it.live_content < it.used);
        assert_has_frame(tree, "is mostly dead", |it| it.live_content < it.address.length);
        // The text in the files has no zero bytes, so these are the filler.
        assert_has_frame(tree, "has filler between its entries", |it| {
            let content = decompress(&tree.store.block(it.address), it.content);
            let zeros = content.iter().filter(|&&byte| byte == 0).count() as u64;
            it.entries > 1 && it.used < it.content && zeros == it.content - it.used
        });

        let noise = tree.plain_blocks().find(|block| block.length() == 20_000).unwrap().address;
        assert_has_frame(tree, "is in one stripe with the noise", |it| {
            (it.address.segment, it.address.start) == (noise.segment, noise.start)
        });
    });
    subject.read_and_scrub(1, 100_000);
    subject.write();
}

/// Only in a frame with filler does it show that a share goes by `used`, and not by `content`.
#[test]
fn a_first_snapshot_holds_the_shares_of_frames_with_filler() {
    if !are_met(&[Need::Fuse, Need::Root]) {
        return;
    }
    let pool = Thawed::pool("features", "frames");
    pool.import();
    pool.sh("peelfs snapshot create first; cp -a files/frames changed; peelfs mount mnt").ok();
    pool.change("changed", "rm refilled remnant");
    pool.sh("peelfs unmount mnt").ok();
    pool.assert_holds(Some("first"), "files/frames");
    pool.assert_holds(None, "changed");

    let store = Store::open(&pool.drives());
    let is_held_with_filler = |it: &Frame| it.held_entries > 0 && it.used < it.content;
    assert_has_frame(&Tree::read(&store), "with filler is held", is_held_with_filler);
}
