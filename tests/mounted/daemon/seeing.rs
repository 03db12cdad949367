//! What `status` shows to people and to scripts.

use std::fs;

use serde_json::Value;

use crate::harness::{Directory, Files, eventually};

#[test]
fn status_follows_a_pool_from_healthy_to_unavailable_and_says_what_to_type() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(3, Directory, "");
    pool.mounted_without(&[], || {
        Files::sample(&pool, "files", 2);
        let healthy = pool.sh("peelfs status").exits(0);
        healthy.says(&["any 1 drive can be lost", "mounted at", "margin 1 of 1"]);
        let rows = healthy.stdout.lines().filter(|row| row.contains("online") && row.contains('%'));
        assert_eq!(rows.count(), 3, "{healthy}");
    });

    pool.pull(&[1]);
    let degraded = pool.sh("peelfs status").exits(3);
    degraded.says(&["no more drives can be lost", "not mounted", "missing"]);
    degraded.says(&[&format!("peelfs drive replace {} NEW", pool.drives[1].path.display())]);
    let metrics = pool.sh("peelfs status --prometheus | sed 's/pool=\"[0-9a-f]*\",\\?//'").exits(3);
    metrics.says(&["peelfs_margin{} 0\n", "peelfs_state{state=\"degraded\"} 1\n"]);

    pool.pull(&[2]);
    pool.sh("peelfs status").exits(4).says(&["cannot be read", "peelfs extract DEST"]);
}

#[test]
fn the_advice_for_half_a_mirror_leads_back_to_a_healthy_pool() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(2, Directory, "");
    pool.sh("rm -r d1; mkdir new; peelfs mount mnt").ok();

    let status = pool.sh("peelfs status").exits(3).stdout;
    let after = |words: &str| status.lines().find_map(|line| line.split_once(words)).unwrap().1;
    pool.sh(after("first run: ")).ok();
    pool.sh(&after("or run: ").replace(" NEW", " new")).ok();
    pool.await_state("healthy", 1);
}

#[test]
fn error_counts_survive_a_restart() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(3, Directory, "");
    pool.mounted_without(&[], || drop(Files::sample(&pool, "files", 2)));
    let column = pool.drives[1].largest_column();
    pool.sh(&format!("echo rot | dd of={column:?} bs=1 seek=9000 conv=notrunc; peelfs scrub")).ok();
    let counts = || [0, 1, 2].map(|drive| pool.errors(drive));
    let before = counts();
    assert!(matches!(before, [0, (1..), 0]), "{before:?}");
    pool.mount();
    assert_eq!(counts(), before);
    pool.sh("peelfs status").says(&[&format!("{} checksum", before[1])]);
}

#[test]
fn colour_is_only_for_a_terminal_without_no_color() {
    let sandbox = sandbox!(Tool("script"));
    let pool = sandbox.pool(3, Directory, "");
    let has_colour = |command: &str| {
        let script =
            format!("unset NO_COLOR CLICOLOR CLICOLOR_FORCE; export TERM=xterm; {command}");
        pool.sh(&script).ok().contains('\x1b')
    };
    assert!(has_colour("script -qec 'peelfs status' /dev/null"));
    assert!(!has_colour("NO_COLOR=1 script -qec 'peelfs status' /dev/null"));
    assert!(!has_colour("peelfs status"));
}

#[test]
fn watch_shows_the_rate_of_a_drive_that_is_written_to() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(3, Directory, "");
    pool.mount();
    let mut files = Files::new(&pool, "files");
    let _watch = pool.spawn("peelfs status --watch >screen");
    eventually("a rate is shown", || {
        files.write("busy", 100_000);
        let screen = fs::read_to_string(pool.folder.join("screen")).unwrap_or_default();
        screen.lines().any(|row| row.contains("online") && row.trim_end().ends_with("iB/s"))
    });
}

#[test]
fn a_path_stays_text_in_the_table_json_metrics_log_and_hook() {
    let sandbox = sandbox!();
    let pool = sandbox.blank_drives(&[Directory; 2]);
    let odd = pool.folder.join("é \"$(touch ran)\\\n\x1b[2J");
    fs::create_dir(&odd).unwrap();
    pool.sh("peelfs init d0 d1 é*").ok();
    pool.configure("log = 'log'\nhook = 'printf %s \"$PEELFS_DRIVE\" >>told'");
    pool.sh("peelfs mount mnt; peelfs drive offline é*").ok();

    let status = pool.status();
    let mut paths = status["drives"].as_array().unwrap().iter().map(|drive| &drive["path"]);
    assert!(paths.any(|path| *path == Value::from(odd.to_str())), "{status}");
    let metrics = pool.sh("peelfs status --prometheus").exits(3).stdout;
    assert!(metrics.contains(r#"é \"$(touch ran)\\\n"#), "{metrics}");
    assert!(metrics.lines().all(|line| line.starts_with("peelfs_") || line.starts_with("# ")));

    let table = pool.sh("peelfs status").exits(3).stdout;
    pool.unmount();
    for text in [table, pool.sh("cat log").ok()] {
        assert!(!text.contains('\x1b'), "{text:?}");
        assert!(text.lines().any(|line| line.contains("touch ran") && line.contains("[2J")));
    }
    eventually("the hook has the path as it is", || {
        pool.sh("cat told").stdout == odd.to_str().unwrap()
    });
    assert!(!pool.folder.join("ran").exists());
}
