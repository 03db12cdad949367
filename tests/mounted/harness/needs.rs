//! What a test needs of the machine, and saying so when it is not there.

use std::env;
use std::fs::File;
use std::io::Write;
use std::path::Path;

#[derive(Clone, Copy)]
pub enum Need {
    Fuse,
    Root,
    /// Loop devices with ext4, and so root.
    Loop,
    /// A program on `PATH`, or any absolute path.
    Tool(&'static str),
}

impl Need {
    fn lack(self) -> Option<String> {
        let is_root = rustix::process::geteuid().is_root();
        let opens = |device| File::options().read(true).write(true).open(device).is_ok();
        match self {
            Need::Fuse if !opens("/dev/fuse") => Some("/dev/fuse".into()),
            Need::Fuse if !is_root => Need::Tool("fusermount3").lack(),
            Need::Root | Need::Loop if !is_root => Some("root".into()),
            Need::Loop if !opens("/dev/loop-control") => Some("loop devices".into()),
            Need::Loop => ["losetup", "mkfs.ext4", "fsfreeze"]
                .into_iter()
                .find_map(|tool| Need::Tool(tool).lack()),
            Need::Tool(tool) if !is_installed(tool) => Some(tool.into()),
            _ => None,
        }
    }
}

fn is_installed(tool: &str) -> bool {
    let path = env::var_os("PATH").unwrap_or_default();
    env::split_paths(&path).any(|folder| folder.join(Path::new(tool)).exists())
}

/// If they are not, says that the test is left out; in CI, fails it.
///
/// Cargo has no such outcome, and counts the test as passed. `scripts/test` corrects that from the
/// lines in the file `PEELFS_LEFT_OUT`, also for a test that skips only a part of itself. The lines
/// name the test by its thread, so call this on the test's own.
pub fn are_met(needs: &[Need]) -> bool {
    let lacks: Vec<_> = needs.iter().filter_map(|need| need.lack()).collect();
    if lacks.is_empty() {
        return true;
    }
    let thread = std::thread::current();
    let test = thread.name().unwrap_or("a test");
    let line = format!("{test} needs {}\n", lacks.join(", "));
    assert!(env::var("CI").as_deref() != Ok("true"), "{line}");
    // Not with eprintln, whose output is hidden when a test passes.
    let _ = std::io::stderr().write_all(format!("left out: {line}").as_bytes());
    if let Some(list) = env::var_os("PEELFS_LEFT_OUT") {
        let mut list = File::options().append(true).open(list).unwrap();
        list.write_all(line.as_bytes()).unwrap();
    }
    false
}
