//! Everything that a tree of files is compared by.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

pub type Listing = BTreeMap<PathBuf, File>;

#[derive(Clone)]
pub struct File {
    pub mode: u32,
    pub links: u64,
    pub owner: (u32, u32),
    pub device: u64,
    pub modified: (i64, i64),
    pub xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
    /// A regular file's bytes, or a symlink's target.
    pub contents: Vec<u8>,
}

impl File {
    pub fn is_directory(&self) -> bool {
        self.mode & libc::S_IFMT == libc::S_IFDIR
    }
}

pub fn of(top: &Path) -> Listing {
    let mut listing = Listing::new();
    let mut directories = vec![top.to_owned()];
    while let Some(directory) = directories.pop() {
        for entry in fs::read_dir(directory).unwrap() {
            let path = entry.unwrap().path();
            let meta = path.symlink_metadata().unwrap();
            let file = File {
                mode: meta.mode(),
                links: meta.nlink(),
                owner: (meta.uid(), meta.gid()),
                device: meta.rdev(),
                modified: (meta.mtime(), meta.mtime_nsec()),
                xattrs: xattrs(&path),
                contents: match meta.mode() & libc::S_IFMT {
                    libc::S_IFREG => fs::read(&path).unwrap(),
                    libc::S_IFLNK => path.read_link().unwrap().into_os_string().into_vec(),
                    _ => Vec::new(),
                },
            };
            listing.insert(path.strip_prefix(top).unwrap().to_owned(), file);
            directories.extend(meta.is_dir().then_some(path));
        }
    }
    listing
}

fn xattrs(path: &Path) -> BTreeMap<Vec<u8>, Vec<u8>> {
    let (mut names, mut value) = ([0; 4096], [0; 4096]);
    let length = rustix::fs::llistxattr(path, &mut names).unwrap();
    let names = names[..length].split(|&byte| byte == 0).filter(|name| !name.is_empty());
    let with_value = |name: &[u8]| {
        let length = rustix::fs::lgetxattr(path, name, &mut value).unwrap();
        (name.to_vec(), value[..length].to_vec())
    };
    // SELinux labels are the machine's, not the file's.
    names.filter(|name| !name.starts_with(b"security.")).map(with_value).collect()
}

#[track_caller]
pub fn assert_same(found: Listing, expected: &Listing) {
    let (found, expected) = (comparable(&found), comparable(expected));
    for (path, file) in &expected {
        assert_eq!(found.get(path), Some(file), "{path:?}");
    }
    assert!(found.keys().eq(expected.keys()), "too many files: {:?}", found.keys());
}

/// Each file as a line. Only root can give files their owners, or make devices.
fn comparable(listing: &Listing) -> BTreeMap<&PathBuf, String> {
    let is_root = rustix::process::geteuid().is_root();
    let line = |file: &File| {
        let File { mode, links, owner, device, modified, xattrs, contents } = file;
        let owner = is_root.then_some(owner);
        // `extract` leaves out setuid where it cannot give the owner.
        let mode = if is_root { *mode } else { mode & !libc::S_ISUID };
        // Filesystems count a directory's links in different ways.
        let links = (!file.is_directory()).then_some(links);
        let contents = (contents.len(), twox_hash::XxHash3_64::oneshot(contents));
        format!("{mode:o} {links:?} {owner:?} {device} {modified:?} {xattrs:?} {contents:?}")
    };
    let files = listing.iter().filter(|(_, file)| is_root || file.device == 0);
    files.map(|(path, file)| (path, line(file))).collect()
}
