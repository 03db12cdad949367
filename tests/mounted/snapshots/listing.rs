//! What `snapshot create`, `list`, `diff` and `status` tell the user.

use jiff::Timestamp;
use serde_json::json;

use super::views::{held, json, list, names, snapshot};
use crate::gauges::{mib, small_pool};
use crate::harness::{Files, MIB};

#[test]
fn bad_names_are_refused_with_the_reason_and_odd_ones_work() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    for name in ["", ".", "..", "a/b", "-a", "a\nb", "a\x1bb", &"x".repeat(256)] {
        let refusal = pool.sh(&format!("peelfs snapshot create -- '{name}'")).exits(1);
        refusal.says(&["a snapshot cannot be named", "1 to 255 bytes"]);
    }
    pool.sh(r"peelfs snapshot create $'\xff'").exits(2).says(&["UTF-8"]);

    let odd = ["two words", "größe", ".hidden", &"x".repeat(255)];
    for name in odd {
        pool.sh(&format!("peelfs snapshot create '{name}'")).exits(0).says(&["Created", name]);
        assert!(snapshot(&pool, name).is_dir());
    }
    pool.sh("peelfs snapshot create größe").exits(1).says(&["größe", "already"]);
    for command in ["snapshot delete", "snapshot diff", "snapshot diff größe", "send"] {
        let refusal = pool.sh(&format!("peelfs {command} nope")).exits(1);
        refusal.says(&["no snapshot named nope", "peelfs snapshot list"]);
        assert_eq!(refusal.stdout, "");
    }
    assert_eq!(names(&pool), odd);
}

#[test]
fn the_default_name_is_the_time_in_utc_mounted_or_not() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    pool.sh("peelfs snapshot list").exits(0).says(&["no snapshots"]);
    let start = Timestamp::now().as_second();
    pool.sh("peelfs snapshot create; peelfs unmount mnt; export TZ=EST5
         peelfs snapshot create; peelfs snapshot create")
        .ok();

    let all = list(&pool);
    assert_eq!(all.len(), 3);
    for item in all {
        let created: Timestamp = item["created"].as_str().unwrap().parse().unwrap();
        assert!((start..=Timestamp::now().as_second()).contains(&created.as_second()), "{item}");
        // A number follows if the name is taken.
        let stem = item["name"].as_str().unwrap().split('.').next().unwrap();
        assert_eq!(stem, created.strftime("%Y-%m-%dT%H-%M-%SZ").to_string());
    }
}

#[test]
fn list_and_status_say_what_deleting_then_frees() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    assert_eq!(pool.status()["snapshots"], json!({"count": 0, "held": 0}));
    assert_eq!(
        pool.status()["features"],
        json!(["snapshots", "compression", "key-slots", "layouts"])
    );

    let mut files = Files::new(&pool, "files");
    for (name, size) in [("in-a", 1), ("in-a-and-b", 2), ("live", 3)] {
        files.write(name, size * MIB);
    }
    pool.sh("peelfs snapshot create a; rm mnt/files/in-a").ok();
    files.write("in-b", 4 * MIB);
    pool.sh("peelfs snapshot create b; rm mnt/files/in-*; peelfs snapshot create c").ok();

    let frees = || list(&pool).iter().map(|it| it["frees"].as_u64().unwrap()).collect::<Vec<_>>();
    assert_eq!(frees(), [mib(1), mib(4), 0]);
    assert_eq!(pool.status()["snapshots"], json!({"count": 3, "held": mib(7)}));
    pool.sh("peelfs snapshot list").exits(0).says(&["FREES", "1.0 MiB", "4.0 MiB"]);
    pool.sh("peelfs status").exits(0).says(&["3, holding 7.0 MiB"]);
    let metrics = pool.sh("peelfs status --prometheus | sed 's/{.*}//'").exits(0);
    metrics.says(&["\npeelfs_snapshots 3\n", &format!("\npeelfs_snapshot_bytes {}\n", mib(7))]);

    pool.sh("peelfs snapshot delete b").exits(0).says(&["Deleted 1 snapshot; freed 4.0 MiB"]);
    assert_eq!((held(&pool), frees()), (mib(3), vec![mib(3), 0]));
    pool.unmount();
    pool.sh("peelfs snapshot delete a").exits(0).says(&["freed 3.0 MiB"]);
    assert_eq!((held(&pool), frees()), (0, vec![0]));
}

#[test]
fn diff_lists_what_was_added_changed_renamed_and_removed() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    pool.sh("cd mnt; mkdir dir tree
         for name in dir/inner edited linked mode moved saved same tree/leaf twin; do
             echo old >$name
         done
         ln twin twin2; peelfs snapshot create one")
        .ok();
    assert_eq!(pool.sh("cat mnt/same >/dev/null; peelfs snapshot diff one").ok(), "");

    pool.sh("cd mnt; touch added brief; rm -r brief tree; mv dir dir2; mv moved dir2/
         echo new >>edited; echo new >>twin; ln linked linked2; chmod 700 mode
         echo new >saved.tmp; mv saved.tmp saved")
        .ok();
    let expected = "added: /added\n\
                    renamed: /dir -> /dir2\n\
                    renamed: /moved -> /dir2/moved\n\
                    changed: /edited\n\
                    added: /linked2\n\
                    changed: /mode\n\
                    changed: /saved\n\
                    removed: /tree\n\
                    removed: /tree/leaf\n\
                    changed: /twin\n\
                    changed: /twin2\n";
    assert_eq!(pool.sh("peelfs snapshot diff one").ok(), expected);

    pool.sh("peelfs snapshot create two; rm mnt/twin2; mv mnt/same mnt/other; peelfs unmount mnt")
        .ok();
    assert_eq!(pool.sh("peelfs snapshot diff one two").ok(), expected);
    let since_two = json!([
        {"change": "renamed", "path": "/other", "from": "/same"},
        {"change": "removed", "path": "/twin2"},
    ]);
    assert_eq!(json(&pool, "snapshot diff two"), since_two);
    assert_eq!(json(&pool, "snapshot diff two two"), json!([]));
    pool.sh("peelfs snapshot diff two one").exits(1).says(&["give the older snapshot first"]);
}
