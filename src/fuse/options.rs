//! The words that `-o` and fstab may give.

use std::path::Path;

use fuser::{Config, MountOption, SessionACL};
use rustix::mount::{MountAttrFlags, MountFlags};

/// Words that are meant for `mount` and systemd, or that describe what peelfs does anyway.
#[rustfmt::skip]
const WITHOUT_EFFECT: &[&str] = &[
    "", "defaults", "auto", "noauto", "nofail", "_netdev", "user", "users", "nouser", "owner", "group",
    "noatime", "nodiratime", "norelatime", "nostrictatime", "lazytime", "nolazytime", "silent", "loud",
    "noiversion", "nomand", "default_permissions", "acl", "user_xattr", "seclabel",
];
/// How other words of that kind begin. The mount table shows the last two.
const PREFIXES_WITHOUT_EFFECT: &[&str] =
    &["x-", "X-", "comment=", "user=", "user_id=", "group_id="];
const SELINUX_PREFIXES: &[&str] = &["context=", "fscontext=", "defcontext=", "rootcontext="];
const SELINUX_SWITCH: &str = "/sys/fs/selinux/enforce";

/// What becomes of an unknown word.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Strictness {
    #[default]
    Refuse,
    /// As with `mount -s`.
    Warn,
}

#[derive(Clone, Debug, Default)]
pub struct Options {
    pub read_only: bool,
    /// Whether `.peelfs` is left out, so that the snapshots cannot be browsed. The config decides.
    pub hides_snapshots: bool,
    access: SessionACL,
    pub(super) suid: bool,
    dev: bool,
    noexec: bool,
    nosymfollow: bool,
    sync: bool,
    dirsync: bool,
    /// The words for SELinux, which the kernel gets as they are.
    contexts: Vec<String>,
    warnings: Vec<String>,
}

/// Splits a list at the commas that are not within double quotes, as fstab does.
fn split(list: &str) -> impl Iterator<Item = &str> {
    let mut is_quoted = false;
    list.split(move |letter| {
        is_quoted ^= letter == '"';
        letter == ',' && !is_quoted
    })
}

impl Options {
    /// The items are joined with commas first. The last word on a matter wins.
    pub fn parse(items: &[String], strictness: Strictness) -> Result<Self, String> {
        let options = Self::default().with(items, strictness)?;
        if (options.suid || options.dev) && !rustix::process::geteuid().is_root() {
            return Err("only root can mount with suid or dev".to_owned());
        }
        Ok(options)
    }

    fn with(mut self, items: &[String], strictness: Strictness) -> Result<Self, String> {
        for word in split(&items.join(",")) {
            if self.take(word) {
                continue;
            }
            if strictness == Strictness::Refuse {
                return Err(format!(
                    "unknown mount option {word:?}; the known ones are allow_other, allow_root, \
                     dirsync, and ro, suid, dev, noexec, nosymfollow, sync and their opposites"
                ));
            }
            self.ignore(word, "it is unknown");
        }
        Ok(self)
    }

    /// Returns whether the word is known.
    fn take(&mut self, word: &str) -> bool {
        let begins_with_any = |starts: &[&str]| starts.iter().any(|start| word.starts_with(start));
        match word {
            "ro" | "rw" => self.read_only = word == "ro",
            "suid" | "nosuid" => self.suid = word == "suid",
            "dev" | "nodev" => self.dev = word == "dev",
            "exec" | "noexec" => self.noexec = word == "noexec",
            "sync" | "async" => self.sync = word == "sync",
            "dirsync" => self.dirsync = true,
            "allow_other" => self.access = SessionACL::All,
            "allow_root" => self.access = SessionACL::RootAndOwner,

            "nosymfollow" if !rustix::process::geteuid().is_root() => {
                self.ignore(word, "only root can set it");
            }
            "symfollow" | "nosymfollow" => self.nosymfollow = word == "nosymfollow",
            "atime" | "diratime" | "relatime" | "strictatime" => {
                self.ignore(word, "reading never changes an access time in a pool");
            }
            "iversion" | "mand" => self.ignore(word, "FUSE does not support it"),
            _ if begins_with_any(SELINUX_PREFIXES) => match Path::new(SELINUX_SWITCH).exists() {
                true => self.contexts.push(word.to_owned()),
                false => self.ignore(word, "SELinux is off"),
            },

            _ => return WITHOUT_EFFECT.contains(&word) || begins_with_any(PREFIXES_WITHOUT_EFFECT),
        }
        true
    }

    fn ignore(&mut self, word: &str, why: &str) {
        self.warnings.push(format!("the mount option {word:?} has no effect, since {why}"));
    }

    /// One for each word that was accepted but is not obeyed.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// The options of a mount for which the mount table shows the words `shown`, once a remount has
    /// applied `items`. Fails if they would change what only a new mount can.
    pub fn remounted(
        shown: &[String],
        items: &[String],
        strictness: Strictness,
    ) -> Result<Self, String> {
        // The table has no word for the opposites of `nosuid` and `nodev`.
        let unless_shown = Self { suid: true, dev: true, ..Self::default() };
        let now = Self { warnings: Vec::new(), ..unless_shown.with(shown, Strictness::Warn)? };
        let then = now.clone().with(items, strictness)?;

        // The kernel takes `allow_root` for `allow_other`, and shows it so.
        let is_private = |options: &Self| options.access == SessionACL::Owner;
        let fixed = [
            ("allow_other or allow_root", is_private(&then) != is_private(&now)),
            ("sync", then.sync != now.sync),
            ("dirsync", then.dirsync != now.dirsync),
            // The daemon would go on showing the setuid bits of programs in snapshots.
            ("suid", then.suid && !now.suid),
        ];
        match fixed.into_iter().find(|(_, would_change)| *would_change) {
            Some((word, _)) => Err(format!("a remount cannot change the option {word}")),
            None => Ok(then),
        }
    }

    /// Whether each change of a name or an attribute is to be durable before it is acknowledged.
    pub(super) fn syncs_metadata(&self) -> bool {
        self.sync || self.dirsync
    }

    /// The attributes that fuser cannot give a mount, and that have to be set afterwards.
    pub fn later_attributes(&self) -> MountAttrFlags {
        let mut attributes = MountAttrFlags::empty();
        attributes.set(MountAttrFlags::MOUNT_ATTR_NOSYMFOLLOW, self.nosymfollow);
        attributes
    }

    /// The flags with which a remount gives a mount these options.
    pub fn flags(&self) -> MountFlags {
        let mut flags = MountFlags::NOATIME;
        flags.set(MountFlags::RDONLY, self.read_only);
        flags.set(MountFlags::NOSUID, !self.suid);
        flags.set(MountFlags::NODEV, !self.dev);
        flags.set(MountFlags::NOEXEC, self.noexec);
        flags.set(MountFlags::NOSYMFOLLOW, self.nosymfollow);
        flags.set(MountFlags::SYNCHRONOUS, self.sync);
        flags
    }

    pub(super) fn config(&self, source: &str, read_only: bool) -> Config {
        use MountOption::*;
        let mut config = Config::default();
        config.acl = self.access;
        config.mount_options = vec![
            FSName(source.to_owned()),
            // fuser's own `Subtype` is lost when root mounts without fusermount3.
            CUSTOM("subtype=peelfs".to_owned()),
            DefaultPermissions,
            NoAtime,
            if self.read_only || read_only { RO } else { RW },
            if self.suid { Suid } else { NoSuid },
            if self.dev { Dev } else { NoDev },
            if self.noexec { NoExec } else { Exec },
            if self.sync { Sync } else { Async },
        ];
        config.mount_options.extend(self.dirsync.then_some(DirSync));

        // fuser refuses a comma within an option, but puts one between any two.
        let pieces = self.contexts.iter().flat_map(|context| context.split(','));
        config.mount_options.extend(pieces.map(|piece| CUSTOM(piece.to_owned())));
        config
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(words: &str) -> Result<Options, String> {
        Options::parse(&[words.to_owned()], Strictness::Refuse)
    }

    fn config(words: &str) -> Config {
        parse(words).unwrap().config("pool", false)
    }

    #[test]
    fn a_mount_is_nosuid_nodev_and_private_unless_asked() {
        let config = config("defaults,nofail,x-systemd.requires=a");
        assert_eq!(config.acl, SessionACL::Owner);
        for option in [MountOption::NoSuid, MountOption::NoDev, MountOption::RW] {
            assert!(config.mount_options.contains(&option));
        }
    }

    #[test]
    fn the_last_word_wins_and_unknown_words_are_named() {
        assert!(config("rw,ro").mount_options.contains(&MountOption::RO));
        assert!(config("sync,async").mount_options.contains(&MountOption::Async));
        assert!(parse("ro,alow_other").unwrap_err().contains("\"alow_other\""));
    }

    #[test]
    fn a_word_that_is_not_obeyed_is_warned_of() {
        assert_eq!(parse("silent,noatime,x-note=\"a,b\"").unwrap().warnings(), [""; 0]);
        for word in ["strictatime", "diratime", "mand", "discard"] {
            let options = Options::parse(&[word.to_owned()], Strictness::Warn).unwrap();
            assert!(matches!(options.warnings(), [warning] if warning.contains(word)), "{word}");
        }

        let context = "context=\"system_u:object_r:samba_share_t:s0:c1,c2\"";
        let options = parse(&format!("{context},ro")).unwrap();
        assert!(options.read_only);
        assert!(options.contexts == [context] || options.warnings()[0].contains("c1,c2"));
    }

    #[test]
    fn a_remount_keeps_what_it_is_not_told_to_change() {
        let shown = ["rw,nosuid,noexec,noatime,dirsync,user_id=0,allow_other".to_owned()];
        let remount = |words: &str| Options::remounted(&shown, &[words.into()], Strictness::Refuse);

        let kept = MountFlags::NOATIME | MountFlags::NOSUID | MountFlags::NOEXEC;
        assert_eq!(remount("ro,allow_other,dirsync").unwrap().flags(), kept | MountFlags::RDONLY);
        assert_eq!(remount("nodev").unwrap().flags(), kept | MountFlags::NODEV);
        for word in ["sync", "suid"] {
            assert!(remount(word).unwrap_err().ends_with(word));
        }
    }
}
