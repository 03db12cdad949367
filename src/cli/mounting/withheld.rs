//! Finding the words that mount(8) takes for granted, and does not pass to a helper.
//!
//! A pool is `nosuid,nodev` unless the user asks otherwise, and a remount keeps what it is not told to
//! change. So the helper has to know whether those words were given. They can only be on the command
//! line of `mount`, or in the fstab that it read.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::{Command, Stdio};

/// mount(8) runs the helper itself, or through mount.fuse and a shell.
const ANCESTORS: usize = 3;

const WITHHELD: [&str; 5] = ["suid", "dev", "exec", "symfollow", "async"];

/// Those of the words that were given for this mount. If a later word or `user` has undone one, mount(8)
/// passes its opposite, so the result belongs before the words that were passed.
pub fn words(source: &Path, point: &Path) -> Vec<String> {
    let Some(line) = command_line_of_mount().filter(|_| rustix::process::getuid().is_root()) else {
        return Vec::new();
    };

    // Given both a source and a mount point, mount(8) does not read fstab.
    let Call { mut lists, fstabs, operands } = Call::parse(line);
    if operands < 2 {
        lists.extend(options_in_fstab(source, point, &fstabs));
    }

    let is_given = |word: &&str| {
        let mut given = lists.iter().flat_map(|list| list.as_bytes().split(|&byte| byte == b','));
        given.any(|given| given == word.as_bytes())
    };
    WITHHELD.into_iter().filter(is_given).map(str::to_owned).collect()
}

fn command_line_of_mount() -> Option<Vec<OsString>> {
    let parent_of = |pid: &u32| {
        let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
        status.lines().find_map(|line| line.strip_prefix("PPid:"))?.trim().parse().ok()
    };
    let mut ancestors =
        std::iter::successors(Some(std::os::unix::process::parent_id()), parent_of).take(ANCESTORS);

    let is_mount =
        |pid: &u32| fs::read(format!("/proc/{pid}/comm")).is_ok_and(|it| it == b"mount\n");
    let line = fs::read(format!("/proc/{}/cmdline", ancestors.find(is_mount)?)).ok()?;
    let words = line.strip_suffix(&[0])?.split(|&byte| byte == 0).skip(1);
    Some(words.map(|word| OsStr::from_bytes(word).to_owned()).collect())
}

/// What matters here of the arguments of mount(8).
#[derive(Debug, Default, PartialEq)]
struct Call {
    /// The values of `-o`.
    lists: Vec<OsString>,
    /// The values of `-T`.
    fstabs: Vec<OsString>,
    /// How many of the source and the mount point are given.
    operands: usize,
}

impl Call {
    fn parse(words: Vec<OsString>) -> Call {
        let (mut call, mut words) = (Call::default(), words.into_iter());
        while let Some(word) = words.next() {
            let Some((flag, joined)) = flag_with_value(word.as_bytes()) else {
                call.operands += usize::from(!word.as_bytes().starts_with(b"-"));
                continue;
            };

            let value = joined.map(|it| OsStr::from_bytes(it).to_owned()).or_else(|| words.next());
            match flag {
                b"o" | b"options" => call.lists.extend(value),
                b"T" | b"fstab" => call.fstabs.extend(value),
                b"source" | b"target" => call.operands += 1,
                _ => {}
            }
        }
        call
    }
}

/// If the word ends with a flag that takes a value: its name, and the value unless that is the next word.
/// The forms are `-o X`, `-oX`, `-vo X`, `--options X` and `--options=X`.
fn flag_with_value(word: &[u8]) -> Option<(&[u8], Option<&[u8]>)> {
    const SHORT: &[u8] = b"LNOTUot";
    const LONG: &str = "fstab label namespace options options-mode options-source source target \
                        target-prefix test-opts types uuid";

    if let Some(long) = word.strip_prefix(b"--") {
        let mut parts = long.splitn(2, |&byte| byte == b'=');
        let name = parts.next().filter(|name| LONG.split(' ').any(|it| it.as_bytes() == *name))?;
        return Some((name, parts.next()));
    }

    let letters = word.strip_prefix(b"-")?;
    let (name, rest) = letters[letters.iter().position(|it| SHORT.contains(it))?..].split_at(1);
    Some((name, Some(rest).filter(|rest| !rest.is_empty())))
}

/// findmnt comes with mount(8), and reads an fstab in the same way.
fn options_in_fstab(source: &Path, point: &Path, files: &[OsString]) -> Option<OsString> {
    let mut findmnt = Command::new("findmnt");
    findmnt.args(["--fstab", "--first-only", "--noheadings", "--raw", "--output=OPTIONS"]);
    findmnt.arg("--source").arg(source).arg("--mountpoint").arg(point);
    findmnt.args(files.iter().flat_map(|file| [OsStr::new("--tab-file"), file]));

    let output = findmnt.stdin(Stdio::null()).output().ok()?;
    Some(OsStr::from_bytes(output.stdout.trim_ascii_end()).to_owned())
}

#[test]
fn a_call_of_mount_is_understood_in_every_form() {
    let words = |line: &str| line.split(' ').map(OsString::from).collect();
    let line = "-t foo -o a -ob -svo c --options d --options=e --options-mode x -Lo -Tf -a here";
    let expected = Call { lists: words("a b c d e"), fstabs: words("f"), operands: 1 };
    assert_eq!(Call::parse(words(line)), expected);
    assert_eq!(Call::parse(words("--source a -v b")).operands, 2);
}
