//! `PEELFS_LOG=debug` says what each request was, how it ended, and where its time went.

use std::io::Write;
use std::time::{Duration, Instant};
use std::{fs, thread};

use crate::harness::{Directory, Ext4, Pool, eventually};

/// Waits for a line of the daemon's log that has all of `words`.
#[track_caller]
fn logged(pool: &Pool, words: &[&str]) -> String {
    let mut found = None;
    eventually(&format!("the log has {words:?}"), || {
        let log = fs::read_to_string(pool.log_file()).unwrap();
        let mut lines = log.lines();
        found = lines.find(|line| words.iter().all(|word| line.contains(word))).map(str::to_owned);
        found.is_some()
    });
    found.unwrap()
}

/// The duration in a line such as `fsync{id=8 ino=2}: took 2.004s, ok`.
fn duration(line: &str) -> Option<Duration> {
    let text = line.split_once(": took ")?.1.split(',').next()?;
    let (number, unit) = text.split_at(text.find(char::is_alphabetic)?);
    let (_, seconds) = [("s", 1.0), ("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9)]
        .into_iter()
        .find(|(name, _)| *name == unit)?;
    Some(Duration::from_secs_f64(number.parse::<f64>().ok()? * seconds))
}

#[test]
fn a_slow_fsync_is_logged_with_its_duration_and_the_drive_that_it_waited_for() {
    const FROZEN: Duration = Duration::from_secs(4);

    let sandbox = sandbox!(Loop);
    let pool = sandbox.blank_drives(&[Directory, Directory, Ext4(32)]);
    pool.init("");
    pool.configure("drive_timeout = 120");
    pool.sh("PEELFS_LOG=debug peelfs mount mnt").ok();
    let mut file = fs::File::create(pool.mnt.join("file")).unwrap();
    pool.sh("peelfs sync").ok();

    pool.drives[2].freeze();
    let waited = thread::scope(|scope| {
        let syncer = scope.spawn(|| {
            file.write_all(b"slow").unwrap();
            let start = Instant::now();
            file.sync_all().unwrap();
            start.elapsed()
        });
        logged(&pool, &["debug: write{id=", " offset=0 len=4}: took "]);
        thread::sleep(FROZEN);
        pool.drives[2].thaw();
        syncer.join().unwrap()
    });
    assert!(waited > FROZEN / 2, "the frozen drive did not hold the fsync up");

    let line = logged(&pool, &["debug: fsync{id=", ", ok"]);
    assert!(duration(&line).unwrap() > FROZEN / 2, "{line}");

    // The fsync either waited for the drive itself, or for a background commit that did.
    let request = &line[line.find("fsync{").unwrap()..line.find(": took").unwrap()];
    let log = fs::read_to_string(pool.log_file()).unwrap();
    let slow: Vec<_> = log.lines().filter(|line| duration(line) > Some(FROZEN / 2)).collect();
    assert!(slow.iter().any(|line| line.contains(&format!("{request} > "))), "{slow:#?}");

    let drive = format!("drive{{path={} ", pool.drives[2].path.display());
    assert!(slow.iter().any(|line| line.contains(&drive)), "{slow:#?}");
}

#[test]
fn requests_are_logged_with_their_results_and_names_cannot_forge_a_line() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(3, Directory, "");
    pool.sh("PEELFS_LOG=debug peelfs mount mnt").ok();

    fs::metadata(pool.mnt.join("no\nsuch\x1b[2J")).unwrap_err();
    let name = r" parent=1 name='no\nsuch\u{1b}[2J'}: took ";
    logged(&pool, &["debug: lookup{id=", name, ", ENOENT"]);

    pool.sh("peelfs scrub").ok();
    logged(&pool, &["debug: control{id=", " op=scrub}: took ", ", ok"]);
    pool.sh("peelfs drive online mnt").exits(2).says(&["is not a drive"]);
    logged(&pool, &["debug: control{id=", " op=online drive=/", "is not a drive of this pool"]);
    pool.unmount();

    // Without a daemon, the command does the request itself and logs to standard error.
    let offline = pool.sh("PEELFS_LOG=debug peelfs scrub").exits(0);
    offline.says(&["peelfs: debug: control{id=1 op=scrub}: took "]);
}

#[test]
fn no_request_is_logged_unless_that_is_asked_for() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(3, Directory, "");
    pool.sh("env -u PEELFS_LOG peelfs mount mnt; echo quiet >mnt/file; sync mnt/file").ok();
    pool.unmount();

    logged(&pool, &["is closed"]);
    let log = fs::read_to_string(pool.log_file()).unwrap();
    assert!(!log.contains("debug:"), "{log}");
}
