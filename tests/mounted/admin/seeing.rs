//! The last scrub, error counts, and `status --watch` on a terminal.

use std::fs;

use serde_json::json;

use crate::harness::{Directory, Files, eventually};

#[test]
fn the_last_scrub_and_cleared_counts_outlast_a_crash() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(3, Directory, "");
    let metrics = || pool.sh("peelfs status --prometheus").ok();
    assert_eq!(pool.status().get("last_scrub"), Some(&json!(null)));
    assert!(!metrics().contains("peelfs_last_scrub_timestamp_seconds"));

    pool.mount();
    Files::sample(&pool, "files", 2);
    pool.unmount();
    let column = pool.drives[2].largest_column();
    pool.sh(&format!("echo rot | dd of={column:?} bs=1 seek=9000 conv=notrunc")).ok();
    pool.mount();
    pool.sh("peelfs scrub").ok();
    let (scrub, id) = (pool.status()["last_scrub"].clone(), pool.drive_status(2)["id"].clone());
    assert_eq!((&scrub["result"], &scrub["repaired"]), (&json!("repaired"), &json!(4096)));
    assert!(pool.errors(2) > 0);

    pool.sh("peelfs drive clear mnt").exits(2).says(&["is not a drive of this pool"]);
    pool.sh(&format!("peelfs drive clear {id}")).exits(0).says(&["Cleared"]);
    pool.kill();
    assert_eq!((&pool.status()["last_scrub"], pool.errors(2)), (&scrub, 0));
    pool.sh("peelfs status").exits(0).says(&["repaired, ", "repaired 4.0 KiB"]);

    let (metrics, pool_id) = (metrics(), &pool.status()["pool"]);
    for (name, value) in [
        ("last_scrub_timestamp_seconds", &scrub["ended"]),
        ("last_scrub_repaired_bytes", &json!(4096)),
        ("scrub_overdue", &json!(0)),
    ] {
        assert!(
            metrics.contains(&format!("peelfs_{name}{{pool={pool_id}}} {value}\n")),
            "{metrics}"
        );
    }
}

#[test]
fn a_scrub_that_only_had_a_record_to_write_again_is_not_called_clean() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(3, Directory, "");
    pool.sh("peelfs mount mnt; echo data >mnt/file; peelfs scrub").ok();
    assert_eq!(pool.status()["last_scrub"]["result"], "clean");

    pool.sh(
        "for file in d1/peelfs/commit-?; do echo rot | dd of=$file bs=1 seek=70 conv=notrunc; done",
    )
    .ok();
    pool.sh("peelfs scrub").ok();
    assert_eq!(pool.status()["last_scrub"]["result"], "repaired");
}

#[test]
fn watch_fits_a_small_pane_and_puts_the_terminal_back_after_q_or_ctrl_c() {
    let sandbox = sandbox!(Tool("script"));
    for key in ["q", r"\003"] {
        let pool = sandbox.pool(6, Directory, "");
        let session = "trap : INT; stty cols 80 rows 5; stty -g >before; peelfs status --watch; stty -g >after";
        let watch = pool.spawn(&format!(
            "{{ until [ -e go ]; do sleep 0.05; done; printf '{key}'; until [ -s after ]; do sleep 0.05; done; }} |
             SHELL=bash NO_COLOR=1 script -qfc '{session}' screen"
        ));
        let screen = || fs::read_to_string(pool.folder.join("screen")).unwrap_or_default();
        eventually("a frame is drawn", || screen().contains("more lines"));
        pool.sh("touch go").ok();
        watch.wait().ok();

        let screen = screen();
        let frame = screen.split("\x1b[H\x1b[J").nth(1).unwrap().split('\x1b').next().unwrap();
        assert!(frame.starts_with("healthy") && frame.lines().count() == 5, "{frame}");
        assert!(frame.lines().all(|line| line.chars().count() <= 80), "{frame}");
        assert!(screen.contains("\x1b[?1049l"), "{screen:?}");
        pool.sh("cmp before after").ok();
    }
}
