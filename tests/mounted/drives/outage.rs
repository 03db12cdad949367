//! More drives go than the code tolerates.

use std::fs::File;
use std::io::Write;
use std::time::Instant;

use crate::harness::{Directory, Ext4, Files, MIB, TIME_OUT, noise, read_uncached};

fn gives_eio_and_then_resumes(lost: &[usize], are_names_lost: bool) {
    let sandbox = sandbox!();
    let pool = sandbox.pool(6, Directory, "--tolerate 2");
    pool.mount();
    let mut files = Files::sample(&pool, "files", 16);
    let mut many = Files::new(&pool, "many");
    for number in 0..3000 {
        let name = format!("{number:0100}");
        File::create(many.folder.join(&name)).unwrap();
        many.expected.insert(name, Vec::new());
    }
    // A new mount has nothing cached.
    pool.unmount();
    pool.mount();
    let mut open = File::create(pool.mnt.join("open")).unwrap();
    let bytes = noise(1, 100_000);
    open.write_all(&bytes).unwrap();

    pool.pull(lost);
    pool.await_state("unavailable", 0);
    let start = Instant::now();
    assert!(files.unreadable().contains(&"large"));
    let unreadable = many.unreadable();
    assert!(!are_names_lost || unreadable.contains(&"."));
    let error = open.write_all(b"more").and_then(|()| open.sync_all());
    assert_eq!(error.unwrap_err().raw_os_error(), Some(libc::EIO));
    assert!(start.elapsed() < *TIME_OUT / 5, "errors are slow");

    pool.put_back(lost);
    pool.await_state("healthy", 2);
    open.sync_all().unwrap();
    drop(open);
    files.write("later", MIB);
    files.verify();
    many.verify();
    pool.unmount();
    pool.mounted_without(&[4, 5], || {
        files.verify();
        let found = read_uncached(&pool.mnt.join("open")).unwrap();
        assert!(found.starts_with(&bytes), "an accepted write was lost");
    });
}

#[test]
fn one_drive_too_many_goes() {
    gives_eio_and_then_resumes(&[0, 1, 2], false);
}

#[test]
fn every_drive_goes() {
    gives_eio_and_then_resumes(&[0, 1, 2, 3, 4, 5], true);
}

#[test]
fn writes_in_flight_are_kept_and_neither_sync_nor_unmount_claims_success() {
    let sandbox = sandbox!(Loop);
    let pool = sandbox.pool(3, Ext4(64), "--tolerate 1");
    pool.configure("drive_timeout = 3");
    pool.mount();
    pool.sh("peelfs sync").ok();
    pool.drives[..2].iter().for_each(|drive| drive.freeze());
    // The write is accepted, since nothing tells of the hang, but it cannot become durable.
    pool.sh("echo kept >mnt/file").ok();
    pool.sh("sync mnt/file").exits(1).says(&["Input/output"]);
    let _ = pool.sh("peelfs sync").exits(4);
    let _ = pool.sh("peelfs unmount mnt").exits(4);
    assert!(pool.is_mounted());

    pool.drives[..2].iter().for_each(|drive| drive.thaw());
    pool.await_state("healthy", 1);
    pool.unmount();
    pool.mounted_without(&[2], || assert_eq!(pool.sh("cat mnt/file").ok(), "kept\n"));
}
