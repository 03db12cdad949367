//! Files on one drive each: getting there and back, finding them, and saving them from too few drives.

use std::collections::BTreeSet;
use std::fs;

use super::support::{drives_of, films, locate};
use crate::harness::{Directory, Files, MIB};

#[test]
fn past_the_tolerance_the_survivors_give_all_that_what_if_did_not_name() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(6, Directory, "--tolerate 2 --layout whole");
    pool.mount();
    let mut files = films(&pool, 24);
    assert_eq!(drives_of(&pool, "mnt/films/3").len(), 6);
    pool.sh("peelfs rebalance").exits(0).says(&["Rebalanced"]);

    // Any two may go right after the neighbours in a stripe have been deleted.
    (0..24).step_by(4).for_each(|number| files.remove(&number.to_string()));
    assert_eq!(pool.sh("peelfs sync; peelfs what-if d0 d1").ok(), "");
    pool.unmount();
    pool.mounted_without(&[0, 1], || files.verify());
    pool.sh("peelfs heal").ok();

    for gone in [&[0, 2, 4][..], &[0, 1, 2, 3, 4]] {
        let names: Vec<_> = gone.iter().map(|index| format!("d{index}")).collect();
        let before: Vec<_> = pool.drives.iter().map(|drive| drive.fingerprint()).collect();
        let forecast = pool.sh(&format!("peelfs what-if {}", names.join(" "))).exits(4);
        assert!(pool.drives.iter().map(|drive| drive.fingerprint()).eq(before));
        let named: BTreeSet<_> =
            forecast.stdout.lines().map(|it| it.strip_prefix("/films/").unwrap()).collect();

        for name in files.expected.keys() {
            let home = drives_of(&pool, &format!("films/{name}"));
            assert!(home.len() == 1 && (gone.contains(&home[0]) || !named.contains(&**name)));
        }
        assert!(!named.is_empty() && named.len() < files.expected.len());

        pool.pull(gone);
        let extracted = pool.sh("rm -rf saved; peelfs extract saved").exits(4);
        let damaged = extracted.stdout.lines().filter_map(|it| it.strip_prefix("damaged: /films/"));
        assert_eq!(damaged.collect::<BTreeSet<_>>(), named);
        for (name, bytes) in &files.expected {
            let saved = fs::read(pool.folder.join("saved/films").join(name)).ok();
            assert!(saved.as_ref() == (!named.contains(&**name)).then_some(bytes), "{name}");
        }

        pool.sh("peelfs mount -o ro,force mnt").ok();
        assert_eq!(BTreeSet::from_iter(files.unreadable()), named);
        pool.unmount();
        pool.put_back(gone);
    }
}

#[test]
fn where_gives_a_files_own_margin_and_draws_the_peeling() {
    let sandbox = sandbox!(Root);
    let pool = sandbox.pool(6, Directory, "--tolerate 2");
    pool.mount();
    let mut files = Files::new(&pool, "files");
    files.write("old", 8 * MIB);
    files.write("empty", 0);
    let old = locate(&pool, "mnt/files/old");
    assert!(old["margin"] == 2 && old["stored"] == 8 * MIB && old["runs"] == 1, "{old}");
    assert!(old["code"] == "bcode:n=6" && old["path"] == "/files/old", "{old}");
    assert_eq!(drives_of(&pool, "/files/empty"), [0; 0]);

    pool.sh("mkdir bound; mount --bind mnt/files bound").ok();
    assert_eq!(locate(&pool, "bound/old")["path"], "/files/old");
    pool.sh("umount bound").ok();

    pool.pull(&[1]);
    pool.await_drive(1, "missing");
    files.write("new", 8 * MIB);
    assert_eq!(locate(&pool, "mnt/files/old")["margin"], 1);
    assert!(!drives_of(&pool, "mnt/files/new").contains(&1));
    pool.sh("peelfs where mnt/files/old").exits(0).says(&[
        "spread over 6 drives",
        "missing",
        "Peeling brings back",
        "⊕",
    ]);

    // What is away already counts too.
    assert_eq!(pool.sh("peelfs what-if d2 d3").exits(4).stdout, "/files/old\n");
    pool.sh("peelfs where mnt/files").exits(2).says(&["not a regular file"]);
    pool.sh("peelfs where mnt/files/none").exits(2).says(&["has no /files/none"]);
    pool.sh("peelfs what-if mnt").exits(2).says(&["not a drive of this pool"]);
    assert_eq!(pool.sh("peelfs what-if d{0..5}").exits(4).stdout.lines().next(), Some("/"));
}

#[test]
fn an_encrypted_pool_with_a_snapshot_is_recoded_to_whole_files_and_back() {
    let sandbox = sandbox!();
    let pool = sandbox.blank_drives(&[Directory; 4]);
    pool.sh("echo secret words >key").ok();
    pool.init("--tolerate 1 --encrypt --key-file key");
    pool.configure("key_file = 'key'");
    pool.mount();
    let files = films(&pool, 8);
    pool.sh("seq 500000 >mnt/text; peelfs snapshot create kept; rm mnt/text").ok();

    pool.sh("peelfs recode --layout whole").exits(0).says(&["the layout `whole`"]);
    assert_eq!(pool.status()["layout"], "whole");
    for path in ["mnt/films/5", "mnt/.peelfs/snapshots/kept/text"] {
        assert_eq!(drives_of(&pool, path).len(), 1, "{path}");
    }
    pool.sh("peelfs recode --code glued:nodes=9").exits(1).says(&["plain cells"]);
    pool.unmount();
    pool.mounted_without(&[2], || files.verify());

    pool.sh("peelfs recode --layout striped; peelfs scrub; peelfs mount mnt").ok();
    assert!(drives_of(&pool, "mnt/films/3").len() > 1);
    pool.sh("seq 500000 | cmp - mnt/.peelfs/snapshots/kept/text").ok();
    files.verify();
}

#[test]
fn a_code_without_plain_cells_for_all_of_its_data_is_refused_and_the_drives_stay_blank() {
    let sandbox = sandbox!();
    let pool = sandbox.blank_drives(&[Directory; 4]);
    pool.sh("peelfs init --layout whole --code glued:nodes=9 d{0..3}")
        .exits(2)
        .says(&["plain cells"]);
    assert_eq!(pool.sh("find d? -mindepth 1").ok(), "");
}
