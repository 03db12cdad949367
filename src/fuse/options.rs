//! The words that `-o` and fstab may give.

use fuser::{Config, MountOption, SessionACL};

/// Words that are meant for `mount` and systemd, or that describe what peelfs does anyway.
const WITHOUT_EFFECT: &[&str] = &[
    "",
    "defaults",
    "auto",
    "noauto",
    "nofail",
    "_netdev",
    "user",
    "users",
    "nouser",
    "owner",
    "group",
    "async",
    "atime",
    "noatime",
    "relatime",
    "norelatime",
    "nodiratime",
    "lazytime",
    "nolazytime",
    "default_permissions",
    "acl",
    "user_xattr",
];

#[derive(Clone, Debug, Default)]
pub struct Options {
    pub read_only: bool,
    /// Whether `.peelfs` is left out, so that the snapshots cannot be browsed. The config decides.
    pub hides_snapshots: bool,
    access: SessionACL,
    pub(super) suid: bool,
    dev: bool,
    noexec: bool,
    sync: bool,
}

impl Options {
    /// Each item may hold several words, with commas between. The last word on a matter wins.
    pub fn parse(items: &[String]) -> Result<Self, String> {
        let mut options = Self::default();
        for word in items.iter().flat_map(|item| item.split(',')) {
            match word {
                "ro" | "rw" => options.read_only = word == "ro",
                "suid" | "nosuid" => options.suid = word == "suid",
                "dev" | "nodev" => options.dev = word == "dev",
                "exec" | "noexec" => options.noexec = word == "noexec",
                "sync" => options.sync = true,
                "allow_other" => options.access = SessionACL::All,
                "allow_root" => options.access = SessionACL::RootAndOwner,
                _ if WITHOUT_EFFECT.contains(&word) => {}
                _ if ["x-", "X-", "comment=", "user="]
                    .iter()
                    .any(|start| word.starts_with(start)) => {}
                _ => {
                    return Err(format!(
                        "unknown mount option {word:?}; the known ones are ro, rw, allow_other, \
                         allow_root, suid, dev, noexec, sync and their opposites"
                    ));
                }
            }
        }
        if (options.suid || options.dev) && !rustix::process::geteuid().is_root() {
            return Err("only root can mount with suid or dev".to_owned());
        }
        Ok(options)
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
        config
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(words: &str) -> Result<Config, String> {
        Options::parse(&[words.to_owned()]).map(|options| options.config("pool", false))
    }

    #[test]
    fn a_mount_is_nosuid_nodev_and_private_unless_asked() {
        let config = parse("defaults,nofail,x-systemd.requires=a").unwrap();
        assert_eq!(config.acl, SessionACL::Owner);
        for option in [MountOption::NoSuid, MountOption::NoDev, MountOption::RW] {
            assert!(config.mount_options.contains(&option));
        }
    }

    #[test]
    fn the_last_word_wins_and_unknown_words_are_named() {
        assert!(parse("rw,ro").unwrap().mount_options.contains(&MountOption::RO));
        assert!(parse("ro,alow_other").unwrap_err().contains("\"alow_other\""));
    }
}
