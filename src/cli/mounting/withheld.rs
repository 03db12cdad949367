//! Finding the words `suid` and `dev`, which mount(8) takes for granted and does not pass to a helper.
//!
//! A pool is `nosuid,nodev` unless the user asks otherwise, so the helper has to know whether they were
//! given. They can only be on the command line of `mount`, or in the fstab that it read.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::{Command, Stdio};

/// mount(8) runs the helper itself, or through mount.fuse and a shell.
const ANCESTORS: usize = 3;

/// Those of the two words that were given for this mount. If a later word or `user` has undone one,
/// mount(8) passes its opposite, so the result belongs before the words that were passed.
pub fn words(source: &Path, point: &Path) -> Vec<String> {
    let Some(line) = command_line_of_mount().filter(|_| rustix::process::getuid().is_root()) else {
        return Vec::new();
    };

    let mut lists = values(&line, 'o', "--options");
    lists.extend(options_in_fstab(source, point, &values(&line, 'T', "--fstab")));
    let is_given = |word: &&str| {
        let mut given = lists.iter().flat_map(|list| list.as_bytes().split(|&byte| byte == b','));
        given.any(|given| given == word.as_bytes())
    };
    ["suid", "dev"].into_iter().filter(is_given).map(str::to_owned).collect()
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
    Some(line.split(|&byte| byte == 0).map(|word| OsStr::from_bytes(word).to_owned()).collect())
}

/// The values of a flag, in any of the forms `-o X`, `-oX`, `-vo X`, `--options X` and `--options=X`.
fn values(line: &[OsString], short: char, long: &str) -> Vec<OsString> {
    /// The short flags of mount(8) that take no value.
    const SWITCHES: &[u8] = b"acfFilnrsvw";

    let value_at = |index: usize| {
        let word = line[index].as_bytes();
        let rest = match word.strip_prefix(long.as_bytes()) {
            Some(rest) => rest.strip_prefix(b"=").or(rest.is_empty().then_some(rest))?,
            None => {
                let letters = word.strip_prefix(b"-")?;
                let switches = letters.iter().take_while(|it| SWITCHES.contains(it)).count();
                letters[switches..].strip_prefix(&[short as u8])?
            }
        };
        match rest {
            [] => line.get(index + 1).cloned(),
            rest => Some(OsStr::from_bytes(rest).to_owned()),
        }
    };
    (0..line.len()).filter_map(value_at).collect()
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
fn a_flags_values_are_found_in_every_form() {
    let line = "mount -t foo -o a -ob -svo c --options d --options=e --options-mode=x -Lo here";
    let line: Vec<OsString> = line.split(' ').map(OsString::from).collect();
    assert_eq!(values(&line, 'o', "--options"), ["a", "b", "c", "d", "e"]);
}
