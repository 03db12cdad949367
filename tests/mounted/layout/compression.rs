//! What compression saves, what `status` says of it, and changing it.

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};

use crate::gauges::{mib, raw, remount, small_pool};
use crate::harness::{Directory, Pool};

/// About 15 MiB of text that does not repeat itself.
const TEXT: &str = "seq -f 'line %.0f of a log that is much like any other' 300000";

fn ratio(pool: &Pool) -> f64 {
    pool.status()["compression"]["ratio"].as_f64().unwrap()
}

#[test]
fn a_tar_of_headers_shrinks_three_times_and_status_says_by_how_much() {
    let sandbox = sandbox!(Tool("/usr/include/stdio.h"));
    let pool = small_pool(&sandbox);
    pool.sh("tar -cf plain.tar -C /usr include; cp plain.tar mnt; peelfs sync").ok();
    let len = pool.folder.join("plain.tar").metadata().unwrap().len();

    let measured = len as f64 / (raw(&pool) as f64 * 2.0 / 3.0 - mib(1) as f64);
    assert!(measured >= 3.0 && ratio(&pool) >= 3.0, "{measured} {}", ratio(&pool));
    assert!(ratio(&pool) < measured * 1.1, "{measured} {}", ratio(&pool));
    assert_eq!(pool.status()["compression"]["uncompressed"], len);

    pool.unmount();
    let shown = format!("zstd:1, ratio {:.2}", ratio(&pool));
    pool.sh("peelfs status").exits(0).says(&[&shown]);
    pool.sh("peelfs status --prometheus").exits(0).says(&["peelfs_data_uncompressed_bytes"]);
    pool.sh("rm -r d1; peelfs extract out; cmp out/plain.tar plain.tar").ok();
}

#[test]
fn a_read_of_one_page_fetches_one_frame() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    pool.sh("head -c 6M /dev/urandom | base64 >mnt/text").ok();
    remount(&pool);

    let bytes_read = || (0..3).map(|d| pool.drive_status(d)["bytes_read"].as_u64().unwrap()).sum();
    let file = File::open(pool.mnt.join("text")).unwrap();
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random).unwrap();
    file.read_exact_at(&mut [0; 4096], 4096).unwrap();

    // The last page of one frame, and the first of another. Base64 takes three quarters of its length.
    for offset in [mib(4) - 4096, mib(7)] {
        let before: u64 = bytes_read();
        file.read_exact_at(&mut [0; 4096], offset).unwrap();
        let fetched = bytes_read() - before;
        assert!((48 << 10..=72 << 10).contains(&fetched), "{fetched}");
    }
}

#[test]
fn a_file_of_zeros_has_blocks_and_is_not_taken_for_a_hole() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    pool.sh("{ head -c 20M /dev/zero; echo end; } | tee mnt/zeros >zeros").ok();
    remount(&pool);

    assert!(
        raw(&pool) < mib(3) && pool.mnt.join("zeros").metadata().unwrap().blocks() * 512 > mib(20)
    );
    pool.sh("tar --sparse -cf - -C mnt zeros | tar -xOf - | cmp - zeros").ok();
}

#[test]
fn recode_compresses_and_decompresses_what_is_there_mounted_or_not() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(3, Directory, "--compress none");
    pool.sh(&format!("peelfs mount mnt; {TEXT} >mnt/text; peelfs snapshot create one")).ok();
    assert_eq!(ratio(&pool), 1.0);
    assert!(!pool.sh("peelfs status").ok().contains("compression") && raw(&pool) > mib(20));

    pool.sh("peelfs recode --compress zstd:3").exits(0).says(&["the compression `zstd:3`"]);
    assert!(ratio(&pool) > 10.0 && raw(&pool) < mib(5));
    pool.sh(&format!("{TEXT} | cmp - mnt/.peelfs/snapshots/one/text; peelfs unmount mnt")).ok();

    pool.sh("peelfs recode --compress none --tolerate 2").exits(0).says(&["`tolerate = 2` and"]);
    assert_eq!(pool.status()["compression"]["setting"], "none");
    assert!(ratio(&pool) == 1.0 && raw(&pool) > mib(40));
    pool.sh(&format!("rm -r d0 d1; peelfs extract out; {TEXT} | cmp - out/text")).ok();
}

#[test]
fn a_compression_that_does_not_exist_is_refused_with_those_that_do() {
    let sandbox = sandbox!();
    let pool = sandbox.blank_drives(&[Directory; 2]);
    for command in
        ["init --compress lz4 d0 d1", "init --compress zstd:20 d0 d1", "recode --compress zstd:0"]
    {
        pool.sh(&format!("peelfs {command}")).exits(2).says(&["1 to 19"]);
    }
    assert_eq!(pool.sh("find d0 d1 -mindepth 1").ok(), "");
}
