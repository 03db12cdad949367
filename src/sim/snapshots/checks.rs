//! Checks of what the filesystem says about snapshots.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use libc::{S_IFDIR, S_IFLNK, S_IFREG};
use twox_hash::XxHash3_64;

use crate::fs::{Attr, Difference, Fs, Ino, Result};
use crate::sim::model::View;
use crate::sim::operation::Path;

/// One line for each file below a root, with all that a copy has to keep: its attributes and times,
/// which file it is, its holes, its contents and its xattrs.
pub fn describe(fs: &Fs, root: Ino) -> Result<Vec<String>> {
    let (mut lines, mut pending) = (Vec::new(), vec![(String::new(), root)]);
    while let Some((path, ino)) = pending.pop() {
        let file = fs.getattr(ino)?;
        let Attr { mode, nlink, uid, gid, rdev, size, atime, mtime, ctime, btime, .. } = file;
        let mut line = format!("{path} {:?} ", ino.original());
        line += &format!("{:?}", (mode, nlink, uid, gid, rdev, size, [atime, mtime, ctime, btime]));

        for name in fs.list_xattrs(ino)? {
            line += &format!(" {name:?}={:x}", XxHash3_64::oneshot(&fs.get_xattr(ino, &name)?));
        }
        match file.kind() {
            S_IFLNK => line += &format!(" -> {:?}", fs.readlink(ino)?),
            S_IFREG => line += &describe_contents(fs, ino)?,
            S_IFDIR => pending.extend(
                fs.readdir(ino, 0, usize::MAX)?
                    .into_iter()
                    .map(|entry| (format!("{path}/{}", entry.name.escape_ascii()), entry.ino)),
            ),
            _ => {}
        }
        lines.push(line);
    }
    lines.sort();
    Ok(lines)
}

fn describe_contents(fs: &Fs, ino: Ino) -> Result<String> {
    let (mut text, mut offset) = (String::new(), 0);
    while let Some(start) = fs.seek_data(ino, offset)? {
        offset = fs.seek_hole(ino, start)?.expect("data lies within its file");
        let bytes = fs.read(ino, start, (offset - start) as usize)?;
        text += &format!(" {start}..{offset}={:x}", XxHash3_64::oneshot(&bytes));
    }
    Ok(text)
}

fn model_path(path: &std::path::Path) -> Path {
    path.as_os_str().as_bytes().iter().copied().filter(|&byte| byte != b'/').collect()
}

/// A diff has to lead from the old files to the new ones, and to name no path that is in neither.
pub fn check_diff(old: &View, new: &View, differences: &[(PathBuf, Difference)]) {
    let listed = |wanted: Difference| -> Vec<Path> {
        differences
            .iter()
            .filter(|(_, it)| *it == wanted)
            .map(|(path, _)| model_path(path))
            .collect()
    };
    let (added, changed, removed) =
        (listed(Difference::Added), listed(Difference::Changed), listed(Difference::Removed));
    let renames = differences.iter().filter_map(|(to, difference)| match difference {
        Difference::RenamedFrom(from) => Some((model_path(from), model_path(to))),
        _ => None,
    });
    let renames: Vec<_> = renames.collect();

    let exists = |path: &Path| path.is_empty() || new.contains_key(path);
    assert!(added.iter().chain(&changed).all(exists), "{differences:?}");
    assert!(removed.iter().all(|path| old.contains_key(path)), "{differences:?}");
    assert!(renames.iter().all(|(from, to)| old.contains_key(from) && new.contains_key(to)));

    for (path, (file, _)) in
        new.iter().filter(|(path, _)| !added.contains(path) && !changed.contains(path))
    {
        // The innermost directory that was renamed tells where the file was before.
        let moves = renames.iter().filter(|(_, to)| path.starts_with(to));
        let before = moves
            .max_by_key(|(_, to)| to.len())
            .map(|(from, to)| [from, &path[to.len()..]].concat());
        let is_same = |before: &Path| old.get(before).is_some_and(|(old, _)| old == file);
        assert!(
            is_same(path) || before.is_some_and(|it| is_same(&it)),
            "{path:?} is not in {differences:?}"
        );
    }

    for path in old.keys().filter(|path| !new.contains_key(*path)) {
        let is_moved = renames.iter().any(|(from, _)| path.starts_with(from));
        assert!(removed.contains(path) || is_moved, "{path:?} is not in {differences:?}");
    }
}
