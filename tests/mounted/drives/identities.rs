//! Drives are told apart by their ids, even when one comes up at the path of another.

use std::collections::BTreeSet;
use std::fs;

use crate::harness::{Directory, Files, Pool, Sandbox, eventually};

fn id(pool: &Pool, index: usize) -> String {
    pool.drive_status(index)["id"].as_str().unwrap().to_owned()
}

/// An imported pool of five in which d0 has died and d4 has come up at its path, with the ids of
/// those two.
fn after_a_shuffle(sandbox: &Sandbox) -> (Pool<'_>, Files, [String; 2]) {
    let pool = sandbox.pool(5, Directory, "--tolerate 1");
    pool.mount();
    let files = Files::sample(&pool, "files", 2);
    pool.unmount();
    let ids = [0, 4].map(|index| id(&pool, index));

    let import = pool.sh("rm -r d0 peelfs.toml; mv d4 d0; peelfs import d{0..3}");
    import.exits(0).says(&["1 more drive", &ids[0]]);
    (pool, files, ids)
}

#[test]
fn status_and_metrics_tell_two_drives_at_one_path_apart() {
    let sandbox = sandbox!();
    let (pool, _, [dead, moved]) = after_a_shuffle(&sandbox);

    let table = pool.sh("peelfs status").exits(3).stdout;
    let row = |id: &str| table.lines().find(|row| row.contains(id)).unwrap();
    assert!(row(&dead).contains("missing") && row(&dead).contains("another drive"), "{table}");
    assert!(row(&moved).contains("online"), "{table}");

    let metrics = pool.sh("peelfs status --prometheus").exits(3).stdout;
    let mut seen = BTreeSet::new();
    for sample in metrics.lines().filter(|line| !line.starts_with('#')) {
        assert!(seen.insert(sample.rsplit_once(' ').unwrap().0), "{sample} repeats");
    }
    for (state, id) in [("missing", dead), ("online", moved)] {
        assert!(
            metrics.contains(&format!("d0\",state=\"{state}\",id=\"{id}\"}} 1\n")),
            "{metrics}"
        );
    }
}

#[test]
fn the_advised_replacement_works_as_it_is_printed() {
    let sandbox = sandbox!();
    let (pool, files, [dead, moved]) = after_a_shuffle(&sandbox);
    pool.mount();
    pool.sh("mkdir d4; peelfs drive replace d0 d4").exits(2).says(&[&dead, &moved]);

    let elsewhere = "unset PEELFS_CONFIG; mkdir -p empty; cd empty";
    let status = pool.sh(&format!("{elsewhere}; peelfs status --config ../peelfs.toml")).exits(3);
    let advice = status.stdout.lines().find_map(|line| line.split_once("run: ")).unwrap().1;
    pool.sh(&format!("{elsewhere}; {}", advice.replace(" NEW", " ../d4"))).ok();

    pool.await_state("healthy", 1);
    assert_eq!(id(&pool, 0), moved);
    assert_ne!(id(&pool, 4), dead);
    pool.unmount();
    pool.mounted_without(&[1], || files.verify());
}

#[test]
fn a_displaced_drive_can_be_removed_and_another_added() {
    let sandbox = sandbox!();
    let (pool, files, [dead, moved]) = after_a_shuffle(&sandbox);
    pool.sh(&format!("mkdir d4; peelfs drive add d4; peelfs drive remove {dead}")).ok();

    pool.await_state("healthy", 1);
    assert_eq!(id(&pool, 0), moved);
    pool.mounted_without(&[1], || files.verify());
}

#[test]
fn commands_and_the_hook_take_ids() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(3, Directory, "");
    pool.configure("hook = 'echo $PEELFS_EVENT $PEELFS_DRIVE_ID >>events'");
    pool.mount();
    let id = id(&pool, 1);

    pool.sh(&format!("peelfs drive offline {id}")).ok();
    assert_eq!(pool.drive_status(1)["state"], "offline");
    pool.sh("peelfs scrub").exits(0).says(&["d1 is away"]);
    pool.sh(&format!("peelfs drive online {}", id.to_uppercase())).ok();
    pool.await_state("healthy", 1);
    eventually("the hook has the id", || {
        let told = fs::read_to_string(pool.folder.join("events")).unwrap_or_default();
        ["drive-left", "drive-returned"].iter().all(|kind| told.contains(&format!("{kind} {id}\n")))
    });

    let unknown = "0".repeat(32);
    for command in ["offline ID", "online ID", "remove ID", "add ID", "replace ID new"] {
        let script = format!("mkdir -p new; peelfs drive {}", command.replace("ID", &unknown));
        pool.sh(&script).exits(2).says(&[&unknown, "not a drive of this pool"]);
    }
}

#[test]
fn a_directory_whose_name_looks_like_an_id_is_still_a_path() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(3, Directory, "");
    let name = "ab".repeat(16);
    let script = format!("mkdir {name}; peelfs drive add {name}; peelfs drive remove {name}");
    pool.sh(&script).exits(0).says(&["Added /", "Removed /"]);
}
