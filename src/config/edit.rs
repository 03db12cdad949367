//! Writing configs: all or nothing, and with the user's comments left in place.

use std::fs::{File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use toml_edit::{Array, DocumentMut, RawString, Value};

use super::protection::Protection;
use super::values::Config;
use super::{load, parse, path};
use crate::account::{self, Account};
use crate::drive::PoolId;
use crate::failure::{Failure, Result};
use crate::printable::{show, word};

const DRIVES: &str = "drives";
const CACHE_DRIVES: &str = "cache_drives";

const TEMPLATE: &str = "\
# A peelfs pool. If this file is lost, `peelfs import DIR...` writes it again.
# Change the drives with `peelfs drive`, and the code with `peelfs recode`.
drives = [
]
";

/// A config being changed. Nothing is written until [`Draft::save`].
pub struct Draft {
    file: PathBuf,
    document: DocumentMut,
    is_new: bool,
    /// The user with whose rights root writes the file.
    editor: Option<Account>,
}

impl Draft {
    pub fn new(file: &Path, drives: &[PathBuf]) -> Draft {
        let document = TEMPLATE.parse().expect("the template is TOML");
        let mut draft = Draft { file: file.to_owned(), document, is_new: true, editor: None };
        for drive in drives {
            draft.add_drive(drive);
        }
        draft
    }

    pub fn open(file: &Path) -> Result<Draft> {
        Draft::read(file).map(|(draft, _)| draft)
    }

    /// Opens the file that `config` came from, unless something else has taken its place.
    pub fn of(config: &Config) -> Result<Draft> {
        let (draft, now) = Draft::read(&config.file)?;
        config.require_same(&now)?;
        Ok(draft)
    }

    fn read(file: &Path) -> Result<(Draft, Config)> {
        let (text, owner) = load::read(file)?;
        let config = Config { owner, ..parse::parse(&text, file)? };
        let document = text.parse().map_err(Failure::cannot("parse", file))?;
        let mut draft = Draft { file: file.to_owned(), document, is_new: false, editor: None };

        // Root writes as the file's owner, unless the folder is root's alone, such as /etc. There the
        // owner could not replace the file, and cannot misdirect root either.
        if !account::as_caller(|| account::is_roots_alone(draft.folder())) {
            draft.editor = config.author();
        }
        Ok((draft, config))
    }

    /// Refuses a config that is already in use for a pool.
    pub fn require_no_pool(&self) -> Result<()> {
        if self.document.contains_key("pool") {
            return Err(Failure::usage(format!(
                "the config {} already describes a pool",
                show(&self.file)
            ))
            .and(
                "Mount it with `peelfs mount MOUNTPOINT`, or choose another file with --config.",
            ));
        }
        Ok(())
    }

    pub fn set_pool(&mut self, pool: PoolId) {
        self.document["pool"] = toml_edit::value(pool.to_string());
    }

    pub fn set_encrypted(&mut self) {
        self.document["encrypted"] = toml_edit::value(true);
    }

    /// Leaves one of `tolerate` and `code`, carrying the comments of what it replaces.
    pub fn set_protection(&mut self, protection: &Protection) {
        let (key, other, mut value) = match protection {
            Protection::Tolerate(drives) => ("tolerate", "code", Value::from(*drives as i64)),
            Protection::Code(spec) => ("code", "tolerate", Value::from(spec)),
        };

        let table = self.document.as_table_mut();
        let renamed = if table.contains_key(key) { key } else { other };
        let order: Vec<String> = table.iter().map(|(name, _)| name.to_owned()).collect();
        let mut new_key = toml_edit::Key::new(key);
        if let Some((old_key, old)) = table.remove_entry(renamed) {
            *new_key.leaf_decor_mut() = old_key.leaf_decor().clone();
            *value.decor_mut() = old.as_value().map(Value::decor).cloned().unwrap_or_default();
        }
        table.remove(other);
        table.insert_formatted(&new_key, value.into());

        // The new key takes the position of the one that it replaces.
        let place = |name: &str| {
            let name = if name == key { renamed } else { name };
            order.iter().position(|old| old == name).unwrap_or(order.len())
        };
        table.sort_values_by(|a, _, b, _| place(a).cmp(&place(b)));
    }

    /// Returns whether the drive was not listed before.
    pub fn add_drive(&mut self, drive: &Path) -> bool {
        self.add_to(DRIVES, drive)
    }

    /// The same for a cache drive.
    pub fn add_cache_drive(&mut self, drive: &Path) -> bool {
        if !self.document.contains_key(CACHE_DRIVES) {
            self.document[CACHE_DRIVES] =
                toml_edit::value(Array::from_iter([&*drive.to_string_lossy()]));
            return true;
        }
        self.add_to(CACHE_DRIVES, drive)
    }

    fn add_to(&mut self, key: &str, drive: &Path) -> bool {
        if self.position(key, drive).is_some() {
            return false;
        }
        let list = self.list(key);
        // Comments after the last element would end up after the new one.
        let mut tail = String::new();
        if let Some(last) = list.iter_mut().last() {
            tail += raw(last.decor().suffix());
            last.decor_mut().set_suffix("");
        }
        tail += raw(Some(list.trailing()));
        let value = Value::from(drive.to_string_lossy().as_ref());
        if tail.contains('\n') {
            list.push_formatted(value.decorated(format!("{}\n    ", tail.trim_end()), ""));
            list.set_trailing("\n");
            list.set_trailing_comma(true);
        } else {
            list.push_formatted(value.decorated(" ", ""));
        }
        true
    }

    pub fn remove_drive(&mut self, drive: &Path) {
        self.remove_from(DRIVES, drive);
    }

    /// The key goes with the last of them, since release 0.1.0 refuses a config that has it.
    pub fn remove_cache_drive(&mut self, drive: &Path) {
        self.remove_from(CACHE_DRIVES, drive);
        if self.document.get(CACHE_DRIVES).and_then(|it| it.as_array()).is_some_and(Array::is_empty)
        {
            self.document.remove(CACHE_DRIVES);
        }
    }

    fn remove_from(&mut self, key: &str, drive: &Path) {
        let Some(index) = self.position(key, drive) else {
            return;
        };
        let list = self.list(key);
        // The text around an element holds its neighbours' comments too, so hand it on.
        let gone = list.remove(index);
        let around = [raw(gone.decor().prefix()), raw(gone.decor().suffix())].concat();
        if let Some(next) = list.get_mut(index) {
            let prefix = around + raw(next.decor().prefix()).trim_start();
            next.decor_mut().set_prefix(prefix);
        } else {
            let tail = around + raw(Some(list.trailing())).trim_start();
            list.set_trailing(tail.trim_end_matches([' ', '\t']));
        }
    }

    fn list(&mut self, key: &str) -> &mut Array {
        self.document[key].as_array_mut().expect("checked when the draft was opened")
    }

    fn position(&self, key: &str, drive: &Path) -> Option<usize> {
        let mut list = self.document.get(key)?.as_array()?.iter();
        list.position(|value| {
            let written = value.as_str().unwrap_or_default();
            path::written_in(&self.file, written).is_ok_and(|path| path == drive)
        })
    }

    /// Finds out, before any drive is touched, whether saving is likely to work.
    pub fn check_writable(&self) -> Result<()> {
        let tried = self.as_editor(|| self.stage().map(drop));
        tried.map_err(|failure| Failure::usage(failure.message))
    }

    pub fn save(&self) -> Result<()> {
        self.as_editor(|| {
            let staged = self.stage()?;
            if self.is_new {
                staged.persist_noclobber(&self.file)?;
            } else {
                staged.persist(&self.file)?;
            }

            match File::open(self.folder())?.sync_all() {
                // Some network filesystems cannot sync a folder. The file is in place all the same.
                Err(error)
                    if matches!(error.raw_os_error(), Some(libc::EINVAL | libc::ENOTSUP)) =>
                {
                    Ok(())
                }
                synced => synced,
            }
        })
    }

    fn as_editor(&self, write: impl FnOnce() -> io::Result<()>) -> Result<()> {
        let written = account::act_as(self.editor.as_ref()).and_then(|_acting| write());
        written.map_err(|error| {
            let failure = Failure::cannot("write the config", &self.file)(&error);
            match &self.editor {
                Some(editor) if error.kind() == io::ErrorKind::PermissionDenied => failure.and(format!(
                    "Root changes it as its owner, {editor}. Let that user write to its folder, or run: chown root {}",
                    word(&self.file)
                )),
                _ => failure,
            }
        })
    }

    fn folder(&self) -> &Path {
        self.file.parent().unwrap_or(&self.file)
    }

    fn stage(&self) -> io::Result<tempfile::NamedTempFile> {
        std::fs::create_dir_all(self.folder())?;
        let mut staged = tempfile::Builder::new()
            .prefix(".peelfs-")
            .permissions(Permissions::from_mode(0o644))
            .tempfile_in(self.folder())?;
        if let Ok(old) = self.file.metadata() {
            // Only root may give a file away, and only root needs to.
            let _ = std::os::unix::fs::fchown(&staged, Some(old.uid()), Some(old.gid()));
            staged.as_file().set_permissions(old.permissions())?;
        }
        staged.write_all(self.document.to_string().as_bytes())?;
        staged.as_file().sync_all()?;
        Ok(staged)
    }
}

fn raw(text: Option<&RawString>) -> &str {
    text.and_then(RawString::as_str).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn edited(text: &str, change: impl FnOnce(&mut Draft)) -> String {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("p.toml");
        std::fs::write(&file, text).unwrap();
        std::fs::set_permissions(&file, Permissions::from_mode(0o600)).unwrap();
        let mut draft = Draft::open(&file).unwrap();
        change(&mut draft);
        draft.save().unwrap();
        assert_eq!(file.metadata().unwrap().mode() & 0o777, 0o600);
        assert_eq!(folder.path().read_dir().unwrap().count(), 1);
        std::fs::read_to_string(file).unwrap()
    }

    fn added(text: &str) -> String {
        edited(text, |draft| assert!(draft.add_drive(Path::new("/c"))))
    }

    #[test]
    fn a_new_drive_follows_the_layout_and_steals_no_comment() {
        assert_eq!(added("drives = ['/a'] # all\n"), "drives = ['/a', \"/c\"] # all\n");
        for comma in ["", ","] {
            assert_eq!(
                added(&format!("drives = [\n    '/a'{comma} # left\n]\n")),
                "drives = [\n    '/a', # left\n    \"/c\",\n]\n"
            );
        }
    }

    #[test]
    fn removing_any_drive_keeps_every_comment() {
        let text =
            "drives = [ # bays\n  '/a/', # one\n  # spare\n  '/b', # two\n  '/c' # three\n]\n";
        for gone in ["/a", "/b", "/c"] {
            let after = edited(text, |draft| draft.remove_drive(Path::new(gone)));
            assert_eq!(after.matches('#').count(), 5, "{after}");
            let drives = parse::parse(&after, Path::new("/p")).unwrap().drives;
            assert!(drives.len() == 2 && !drives.contains(&gone.into()), "{after}");
        }
    }

    #[test]
    fn adding_and_removing_a_drive_restores_the_text() {
        for text in ["drives = ['/a', '/b']\n", "drives = [\n    '/a', # left\n]\n"] {
            assert_eq!(edited(&added(text), |draft| draft.remove_drive(Path::new("/c"))), text);
        }
    }

    #[test]
    fn code_takes_the_place_and_comments_of_tolerate() {
        let after = edited("# safe\ntolerate = 1 # enough\ndrives = ['/a']\n", |draft| {
            draft.set_protection(&Protection::Code("any2:n=5".into()));
        });
        assert_eq!(after, "# safe\ncode = \"any2:n=5\" # enough\ndrives = ['/a']\n");
    }

    #[test]
    fn a_new_config_never_replaces_a_file() {
        let other = tempfile::NamedTempFile::new().unwrap();
        assert!(Draft::new(other.path(), &["/a".into()]).save().is_err());
        assert_eq!(other.path().metadata().unwrap().len(), 0);
    }
}
