//! Trying out, in a scratch folder, everything that a pool will ask of a directory.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::fs::{self, AtFlags, CWD, Mode, OFlags};

use super::beneath::sync_folder;
use crate::drive::buffer::PAGE;

const FIRST: &str = "first";
const SECOND: &str = "second";

/// Something that a drive must be able to do, and that this directory could not.
#[derive(Debug, thiserror::Error)]
#[error("cannot {ability}: {cause}")]
pub struct Lack {
    ability: &'static str,
    cause: io::Error,
}

/// For `map_err`.
fn cannot<E: Into<io::Error>>(ability: &'static str) -> impl Fn(E) -> Lack {
    move |cause| Lack { ability, cause: cause.into() }
}

/// Returns the first thing that the directory lacks. Either way it holds nothing new afterwards.
pub fn run(path: &Path) -> Result<(), Lack> {
    let root = open_folder(CWD, path, OFlags::empty()).map_err(cannot("be opened"))?;
    check_space(&root).map_err(cannot("report its size and free space"))?;

    let name = format!("peelfs-trial-{:08x}", fastrand::u32(..));
    fs::mkdirat(&root, &name, Mode::RWXU).map_err(cannot("create a folder"))?;

    let scratch = open_folder(&root, Path::new(&name), OFlags::NOFOLLOW);
    let tried = scratch.map_err(cannot("open a folder")).and_then(|scratch| {
        let tried = try_files(&scratch);
        for file in [FIRST, SECOND] {
            // Either may not exist. One that stays keeps the folder from being deleted.
            let _ = fs::unlinkat(&scratch, file, AtFlags::empty());
        }
        tried
    });

    let removed = fs::unlinkat(&root, &name, AtFlags::REMOVEDIR);
    tried.and(removed.map_err(cannot("delete files and folders")))
}

fn check_space(root: &OwnedFd) -> io::Result<()> {
    let space = fs::fstatvfs(root)?;
    if space.f_blocks == 0 || space.f_frsize == 0 {
        return Err(io::Error::other("statvfs gives a size of 0"));
    }
    Ok(())
}

fn try_files(folder: &OwnedFd) -> Result<(), Lack> {
    let create = |name| open(folder, name, OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL);
    let write =
        |file: &File, page: usize, byte: u8| file.write_all_at(&[byte; PAGE], (page * PAGE) as u64);

    let file = create(FIRST).map_err(cannot("create a file"))?;
    write(&file, 0, 1).map_err(cannot("write to a file"))?;
    file.sync_data().map_err(cannot("sync a file"))?;
    write(&file, 2, 3).map_err(cannot("write at an offset"))?;
    write(&file, 0, 4).map_err(cannot("overwrite part of a file in place"))?;
    file.sync_data().map_err(cannot("sync a file"))?;
    drop(file);

    let reopened = open(folder, FIRST, OFlags::WRONLY).and_then(|file| {
        write(&file, 1, 2)?;
        file.sync_data()
    });
    reopened.map_err(cannot("reopen a file and write to it"))?;
    expect(folder, FIRST, &[4, 2, 3]).map_err(cannot("read back what was written"))?;

    let truncated = open(folder, FIRST, OFlags::WRONLY).and_then(|file| file.set_len(PAGE as u64));
    truncated.and_then(|()| expect(folder, FIRST, &[4])).map_err(cannot("truncate a file"))?;

    create(SECOND).map_err(cannot("create a file"))?;
    let renamed = fs::renameat(folder, FIRST, folder, SECOND).map_err(io::Error::from);
    renamed
        .and_then(|()| expect(folder, SECOND, &[4]))
        .map_err(cannot("rename a file over another"))?;

    sync_folder(folder).map_err(cannot("sync a folder"))
}

/// Fails unless the file consists of one page full of each of these bytes.
fn expect(folder: &OwnedFd, name: &str, pages: &[u8]) -> io::Result<()> {
    let expected: Vec<u8> = pages.iter().flat_map(|&byte| [byte; PAGE]).collect();
    let file = open(folder, name, OFlags::RDONLY)?;

    let mut found = vec![0; expected.len()];
    file.read_exact_at(&mut found, 0)?;
    if found != expected || file.metadata()?.len() != expected.len() as u64 {
        return Err(io::Error::other("the file does not hold what it should"));
    }
    Ok(())
}

fn open_folder(base: impl AsFd, path: &Path, flags: OFlags) -> io::Result<OwnedFd> {
    let flags = flags | OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    Ok(fs::openat(base, path, flags, Mode::empty())?)
}

fn open(folder: &OwnedFd, name: &str, flags: OFlags) -> io::Result<File> {
    let flags = flags | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    Ok(fs::openat(folder, name, flags, Mode::RUSR | Mode::WUSR)?.into())
}
