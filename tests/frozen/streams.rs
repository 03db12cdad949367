//! Every build must receive the streams under `features/`, since people keep streams as backups.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::harness::Outcome;
use crate::listing::assert_same;
use crate::reader::{Replica, Store, Tree, snapshots};
use crate::thawed::{FROZEN, Thawed};

/// Each stream, and the snapshot that it brings.
const STREAMS: [(&str, &str); 2] = [("full", "one"), ("incremental", "two")];

/// A command that leaves a frozen stream in the file `stream`.
fn unpack(stream: &str) -> String {
    format!("gzip -dc {FROZEN:?}/features/{stream}.stream.gz >stream")
}

pub fn receive(pool: &Thawed, stream: &str) -> Outcome {
    pool.sh(&format!("{}; peelfs receive <stream", unpack(stream)))
}

#[test]
fn a_new_pool_receives_the_frozen_streams() {
    let pool = Thawed::files("features");
    pool.sh("mkdir drives/{1..4}; peelfs init --tolerate 2 drives/*").ok();
    for (stream, snapshot) in STREAMS {
        receive(&pool, stream).ok();
        pool.assert_holds(None, &format!("files/{snapshot}"));
    }

    assert_eq!(pool.snapshot_names(), ["one", "two"]);
    for (_, snapshot) in STREAMS {
        pool.assert_holds(Some(snapshot), &format!("files/{snapshot}"));
        assert!(pool.path("out/sparse").metadata().unwrap().blocks() < 256);
    }
}

#[test]
fn the_independent_reader_reads_the_frozen_streams_and_those_that_are_sent_today() {
    let pool = Thawed::pool("features", "snapshots");
    let sent = snapshots(&Tree::read(&Store::open(&pool.drives())));
    pool.import();

    let frozen = STREAMS.map(|(stream, _)| unpack(stream));
    let fresh = ["one", "--since one two"].map(|what| format!("peelfs send {what} >stream"));
    for commands in [frozen, fresh] {
        let mut replica = Replica::default();
        for (command, snapshot) in commands.iter().zip(&sent) {
            pool.sh(command).ok();
            replica.receive(&fs::read(pool.path("stream")).unwrap());

            assert_same(replica.listing(), &pool.listing(&format!("files/{}", snapshot.name)));
            assert_eq!(replica.snapshot, Some((snapshot.id, snapshot.name.clone().into_bytes())));
            assert_eq!(replica.taken, snapshot.taken);
        }
        assert!(replica.tags.iter().copied().eq(1..=8), "only the records {:?}", replica.tags);
    }
}
