//! What the filesystem should hold, in the plainest terms.

use std::collections::BTreeMap;
use std::sync::Arc;

use libc::{S_IFDIR, S_IFLNK, S_IFMT, S_IFREG};

use super::operation::{
    Operation, Path, SNAPSHOT_LETTERS, TARGET, contents, noise, resolve, xattr_name,
};
use crate::fs::{Error, Fs, Ino, ROOT, Rename, Result};

#[derive(Clone, Default, PartialEq, Eq)]
pub struct File {
    pub mode: u32,
    bytes: Vec<u8>,
    xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
}

/// Paths that share a number are hard links.
#[derive(Clone, Default)]
pub struct Model {
    paths: BTreeMap<Path, usize>,
    files: Vec<Arc<File>>,
    /// Each with its letter, the oldest first. They have no snapshots of their own.
    snapshots: Vec<(u8, Arc<Model>)>,
}

/// Every path, with its file and the first path that leads to the same one.
pub type View = BTreeMap<Path, (Arc<File>, Path)>;

fn view_of<K: Ord>(files: impl Iterator<Item = (Path, K, Arc<File>)>) -> View {
    let mut first = BTreeMap::new();
    let linked = |(path, key, file): (Path, K, _)| {
        let first: &Path = first.entry(key).or_insert(path.clone());
        (path, (file, first.clone()))
    };
    files.map(linked).collect()
}

impl File {
    pub fn read(fs: &Fs, path: &[u8]) -> Result<Self> {
        Self::of(fs, resolve(fs, path)?)
    }

    fn of(fs: &Fs, ino: Ino) -> Result<Self> {
        let attr = fs.getattr(ino)?;
        let xattr = |name: Vec<u8>| Ok((name.clone(), fs.get_xattr(attr.ino, &name)?));
        Ok(Self {
            mode: attr.mode,
            bytes: match attr.kind() {
                S_IFREG => fs.read(attr.ino, 0, attr.size as usize + 1)?.to_vec(),
                S_IFLNK => fs.readlink(attr.ino)?,
                _ => Vec::new(),
            },
            xattrs: fs.list_xattrs(attr.ino)?.into_iter().map(xattr).collect::<Result<_>>()?,
        })
    }

    fn overwrite(&mut self, offset: usize, bytes: &[u8]) {
        self.bytes.resize(self.bytes.len().max(offset + bytes.len()), 0);
        self.bytes[offset..][..bytes.len()].copy_from_slice(bytes);
    }

    fn part(&self, offset: usize, len: usize) -> std::ops::Range<usize> {
        offset.min(self.bytes.len())..(offset + len).min(self.bytes.len())
    }
}

/// What the real filesystem holds, in its snapshots too.
pub fn observe(fs: &Fs) -> Result<View> {
    let mut view = observe_below(fs, ROOT)?;
    for entry in fs.readdir(Ino::SNAPSHOTS, 0, usize::MAX)? {
        let letter = fs.snapshots().named(str::from_utf8(&entry.name).unwrap())?.created.secs;
        add_snapshot(&mut view, letter as u8, observe_below(fs, entry.ino)?);
    }
    Ok(view)
}

pub fn observe_below(fs: &Fs, root: Ino) -> Result<View> {
    let (mut found, mut dirs) = (BTreeMap::new(), vec![(Path::new(), root)]);
    while let Some((dir, ino)) = dirs.pop() {
        for entry in fs.readdir(ino, 0, usize::MAX)? {
            let path = [&dir[..], &entry.name].concat();
            dirs.extend((entry.kind == S_IFDIR).then(|| (path.clone(), entry.ino)));
            let file = Arc::new(File::of(fs, fs.lookup(ino, &entry.name)?.ino)?);
            assert!(found.insert(path, (entry.ino, file)).is_none(), "a name is listed twice");
        }
    }
    Ok(view_of(found.into_iter().map(|(path, (ino, file))| (path, ino, file))))
}

/// The snapshot's root is in the view too, so that an empty snapshot counts.
fn add_snapshot(view: &mut View, letter: u8, files: View) {
    let within = |path: Path| [vec![letter], path].concat();
    view.insert(
        vec![letter],
        (Arc::new(File { mode: S_IFDIR | 0o755, ..File::default() }), vec![letter]),
    );
    view.extend(
        files.into_iter().map(|(path, (file, first))| (within(path), (file, within(first)))),
    );
}

impl Model {
    pub fn view(&self) -> View {
        let mut view = self.live_view();
        for (letter, snapshot) in &self.snapshots {
            add_snapshot(&mut view, *letter, snapshot.live_view());
        }
        view
    }

    pub fn live_view(&self) -> View {
        view_of(self.paths.iter().map(|(path, &n)| (path.clone(), n, self.files[n].clone())))
    }

    pub fn snapshot_letters(&self) -> Vec<u8> {
        self.snapshots.iter().map(|&(letter, _)| letter).collect()
    }

    pub fn snapshot(&self, letter: u8) -> &Model {
        &self.snapshots.iter().find(|(own, _)| *own == letter).expect("no such snapshot").1
    }

    pub fn take_snapshot(&mut self, letter: u8) {
        self.snapshots.push((letter, Arc::new(Self { snapshots: Vec::new(), ..self.clone() })));
    }

    pub fn delete_snapshot(&mut self, letter: u8) {
        self.snapshots.retain(|(own, _)| *own != letter);
    }

    pub fn replace_files(&mut self, other: Self) {
        (self.paths, self.files) = (other.paths, other.files);
    }

    /// The paths of the regular files in all snapshots.
    pub fn files_in_snapshots(&self) -> Vec<Path> {
        let files = self.snapshots.iter().flat_map(|(letter, snapshot)| {
            let regular = snapshot.known().into_iter().filter(|&(_, kind)| kind == S_IFREG);
            regular.map(|(path, _)| [vec![*letter], path].concat())
        });
        files.collect()
    }

    pub fn known(&self) -> Vec<(Path, u32)> {
        self.paths.keys().map(|path| (path.clone(), self.kind(path))).collect()
    }

    fn kind(&self, path: &[u8]) -> u32 {
        self.paths.get(path).map_or(S_IFDIR, |&number| self.files[number].mode & S_IFMT)
    }

    /// Fails unless a name could be at the path. Returns the file that is there.
    fn entry(&self, path: &[u8]) -> Result<Option<usize>> {
        for dir in (1..path.len()).map(|len| &path[..len]) {
            self.paths.get(dir).ok_or(Error::NotFound)?;
            if self.kind(dir) != S_IFDIR {
                return Err(Error::NotDirectory);
            }
        }
        Ok(self.paths.get(path).copied())
    }

    fn number(&self, path: &[u8]) -> Result<usize> {
        self.entry(path)?.ok_or(Error::NotFound)
    }

    fn file(&mut self, path: &[u8]) -> Result<&mut File> {
        let number = self.number(path)?;
        Ok(Arc::make_mut(&mut self.files[number]))
    }

    fn regular(&mut self, path: &[u8]) -> Result<&mut File> {
        match self.file(path)? {
            file if file.mode & S_IFMT == S_IFREG => Ok(file),
            file if file.mode & S_IFMT == S_IFDIR => Err(Error::IsDirectory),
            _ => Err(Error::Invalid),
        }
    }

    fn remove(&mut self, path: &[u8], as_dir: bool) -> Result<()> {
        self.number(path)?;
        match (self.kind(path) == S_IFDIR, as_dir) {
            (true, false) => Err(Error::IsDirectory),
            (false, true) => Err(Error::NotDirectory),
            _ if self.take(path).len() > 1 => Err(Error::NotEmpty),
            _ => Ok(()),
        }
    }

    /// Takes out a path and all below it, and returns them relative to it.
    fn take(&mut self, top: &[u8]) -> Vec<(Path, usize)> {
        let taken = self.paths.extract_if(.., |path, _| path.starts_with(top));
        taken.map(|(path, number)| (path[top.len()..].to_vec(), number)).collect()
    }

    fn rename(&mut self, from: &[u8], to: &[u8], how: Rename) -> Result<()> {
        let (source, target) = (self.entry(from)?, self.entry(to)?);
        let source = source.ok_or(Error::NotFound)?;
        match (target, how) {
            (Some(_), Rename::NoReplace) => return Err(Error::Exists),
            (None, Rename::Exchange) => return Err(Error::NotFound),
            _ if target == Some(source) => return Ok(()),
            _ if to.starts_with(from) => return Err(Error::Invalid),
            (_, Rename::Exchange) if from.starts_with(to) => return Err(Error::Invalid),
            (Some(_), Rename::Replace) => self.remove(to, self.kind(from) == S_IFDIR)?,
            _ => {}
        }
        for (top, moved) in [(to, self.take(from)), (from, self.take(to))] {
            self.paths.extend(moved.into_iter().map(|(path, n)| ([top, &path].concat(), n)));
        }
        Ok(())
    }

    /// On failure the model may be half changed, so apply this to a copy.
    pub fn apply(&mut self, operation: &Operation) -> Result<Vec<u8>> {
        match operation {
            Operation::Create(path, kind) => {
                self.entry(path)?.map_or(Ok(()), |_| Err(Error::Exists))?;
                self.paths.insert(path.clone(), self.files.len());
                let bytes = if *kind == S_IFLNK { TARGET.to_vec() } else { Vec::new() };
                self.files.push(Arc::new(File { mode: kind | 0o644, bytes, ..File::default() }));
            }
            Operation::Link(from, to) => {
                let number = self.number(from)?;
                self.entry(to)?.map_or(Ok(()), |_| Err(Error::Exists))?;
                if self.kind(from) == S_IFDIR {
                    return Err(Error::NotPermitted);
                }
                self.paths.insert(to.clone(), number);
            }
            Operation::Remove(path, as_dir) => self.remove(path, *as_dir)?,
            Operation::Rename(from, to, how) => self.rename(from, to, *how)?,
            Operation::Write(path, offset, len, seed) => {
                self.regular(path)?.overwrite(*offset, &contents(*seed, *len + 1));
            }
            Operation::Read(path, offset, len) if SNAPSHOT_LETTERS.contains(&path[0]) => {
                let read = Operation::Read(path[1..].to_vec(), *offset, *len);
                return self.snapshot(path[0]).clone().apply(&read);
            }
            Operation::Read(path, offset, len) => {
                let file = self.regular(path)?;
                return Ok(file.bytes[file.part(*offset, *len)].to_vec());
            }
            Operation::Truncate(path, size) => self.regular(path)?.bytes.resize(*size, 0),
            Operation::Punch(path, offset, len) => {
                let file = self.regular(path)?;
                let part = file.part(*offset, *len);
                file.bytes[part].fill(0);
            }
            Operation::Copy((from, from_offset), (to, to_offset), len) => {
                let is_live = !SNAPSHOT_LETTERS.contains(&from[0]);
                let same =
                    is_live.then(|| self.number(from)).transpose()? == Some(self.number(to)?);
                let bytes = self.apply(&Operation::Read(from.clone(), *from_offset, *len))?;
                if same && from_offset.abs_diff(*to_offset) < bytes.len() {
                    return Err(Error::Invalid);
                } else if !bytes.is_empty() {
                    self.regular(to)?.overwrite(*to_offset, &bytes);
                }
            }
            Operation::Chmod(path, mode) => {
                let file = self.file(path)?;
                file.mode = file.mode & S_IFMT | mode;
            }
            Operation::Xattr(path, name, Some(len)) => {
                self.file(path)?.xattrs.insert(xattr_name(*name), noise(0, *len));
            }
            Operation::Xattr(path, name, None) => {
                self.file(path)?.xattrs.remove(&xattr_name(*name)).ok_or(Error::NoAttribute)?;
            }
        }
        Ok(Vec::new())
    }
}
