//! Shows that the checks can fail, by changing files in a plain directory behind the model's back.

use std::fs::{self, File};
use std::io;

use fastrand::Rng;
use tempfile::TempDir;

use super::workspace::check_read;
use super::{Change, Clock, Content, Method, Workspace, Write, check_recovery};

/// Two workspaces, each with a file 0 of 100 bytes that is durable.
struct Example {
    workspaces: [Workspace; 2],
    clock: Clock,
    _root: TempDir,
}

impl Example {
    fn new() -> Example {
        let root = tempfile::tempdir().unwrap();
        let workspaces = ["a", "b"].map(|label| Workspace::create(root.path(), label));
        let example = Example { workspaces, clock: Clock::default(), _root: root };

        for index in 0..2 {
            example.workspaces[index].change(&Change::Create(0), &example.clock, || false).unwrap();
            example.append(index);
        }
        example.fsync();
        example
    }

    fn append(&self, index: usize) {
        let workspace = &self.workspaces[index];
        let offset = workspace.state().bytes();
        let data = Content::random(&mut Rng::with_seed(offset as u64), 100);
        let change = Change::Write(Write { name: 0, offset, data, method: Method::Append });
        workspace.change(&change, &self.clock, || false).unwrap();
    }

    fn fsync(&self) {
        self.clock.sync(|| io::Result::Ok(())).unwrap();
    }

    /// Checks the files as if a crash had left them with these lengths.
    fn recover_with(&self, lengths: [u64; 2]) -> Result<bool, String> {
        for (workspace, length) in self.workspaces.iter().zip(lengths) {
            File::options().write(true).open(workspace.path(0)).unwrap().set_len(length).unwrap();
        }
        check_recovery(&self.workspaces, &self.clock)
    }
}

#[test]
fn a_crash_may_lose_only_the_latest_changes_and_none_that_were_synced() {
    let recover = |is_synced, lengths| {
        let example = Example::new();
        example.append(0);
        if is_synced {
            example.fsync();
        }
        example.append(1);
        example.recover_with(lengths)
    };

    assert_eq!(recover(false, [200, 200]), Ok(false));
    for lengths in [[200, 150], [200, 100], [150, 100], [100, 100]] {
        assert_eq!(recover(false, lengths), Ok(true), "{lengths:?}");
    }

    assert!(recover(false, [100, 200]).unwrap_err().contains("different times"));
    assert!(recover(false, [150, 150]).unwrap_err().contains("different times"));
    assert!(recover(false, [99, 100]).unwrap_err().contains("no state"));
    assert!(recover(false, [200, 201]).unwrap_err().contains("no state"));
    assert!(recover(true, [199, 100]).unwrap_err().contains("no state"));
}

#[test]
fn a_wrong_byte_name_or_link_is_noticed() {
    let complaint = |spoil: fn(&Workspace) -> io::Result<()>| {
        let example = Example::new();
        example.workspaces[0].check_all().unwrap();
        spoil(&example.workspaces[0]).unwrap();
        example.workspaces[0].check_all().unwrap_err()
    };

    assert!(complaint(|files| fs::write(files.path(0), [0; 100])).contains("wrong byte"));
    assert!(
        complaint(|files| fs::rename(files.path(0), files.path(1))).contains("the files are [1]")
    );
    assert!(
        complaint(|files| fs::hard_link(files.path(0), files.path(1).with_file_name("x")))
            .contains("2 links")
    );
}

#[test]
fn a_read_may_mix_only_the_versions_that_it_overlapped() {
    let versions = [b"aaaa".to_vec(), b"bb".to_vec()];
    for bytes in [&b"aaaa"[..], b"bb", b"aba", b"ab\0\0"] {
        assert_eq!(check_read(bytes, &versions), Ok(()));
    }
    for bytes in [&b"a"[..], b"aaaa\0", b"aab", b"\0b"] {
        assert!(check_read(bytes, &versions).is_err(), "{bytes:?}");
    }
}
