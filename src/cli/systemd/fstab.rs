//! The lines of fstab, and what systemd makes of them.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

/// The types that systemd mounts only once the network is up, with or without `fuse.` before them.
const NETWORK_TYPES: &str = "afs ceph cifs davfs gfs gfs2 glusterfs lustre ncp ncpfs nfs nfs4 ocfs2 \
                             orangefs pvfs2 smb3 smbfs sshfs";

/// The config of a pool whose line names none.
const USUAL_CONFIG: &str = "/etc/peelfs/peelfs.toml";

pub struct Line {
    source: PathBuf,
    pub point: PathBuf,
    kind: String,
    options: Vec<String>,
}

/// Leaves out comments, and lines such as those of swap that have no mount point.
pub fn parse(text: &[u8]) -> Vec<Line> {
    text.split(|&byte| byte == b'\n').filter_map(Line::parse).collect()
}

impl Line {
    fn parse(line: &[u8]) -> Option<Line> {
        let mut fields = line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty());
        let source = unescape(fields.next().filter(|field| !field.starts_with(b"#"))?).into();
        let point = Some(PathBuf::from(unescape(fields.next()?))).filter(|it| it.is_absolute())?;

        let mut text = || unescape(fields.next().unwrap_or_default()).display().to_string();
        let (kind, options) = (text(), text());
        Some(Line { source, point, kind, options: options.split(',').map(String::from).collect() })
    }

    /// The config, if the line mounts a pool.
    pub fn config(&self) -> Option<PathBuf> {
        let named = self.options.iter().rev().find_map(|option| option.strip_prefix("config="));
        (self.kind == "fuse.peelfs").then(|| match named {
            // systemd runs mount(8) in the root folder.
            Some(file) => PathBuf::from("/").join(file),
            None if self.source.is_absolute() => self.source.clone(),
            None => USUAL_CONFIG.into(),
        })
    }

    /// Whether it has this option, with a value or without.
    pub fn has(&self, name: &str) -> bool {
        self.options.iter().any(|option| option.split('=').next() == Some(name))
    }

    /// Whether systemd orders it before local-fs.target, and so before the network and all services.
    pub fn comes_before_services(&self) -> bool {
        !self.has("nofail") && !self.needs_network()
    }

    /// Whether it may have to wait for the network or for a service.
    pub fn may_follow_services(&self) -> bool {
        let waits = ["x-systemd.requires", "x-systemd.after", "x-systemd.requires-mounts-for"];
        let waits = waits.into_iter().any(|option| self.has(option));
        self.needs_network() || (waits && !self.comes_before_services())
    }

    /// Whether systemd mounts it after `other`, because it lies in that or binds a folder of it.
    pub fn follows(&self, other: &Line) -> bool {
        let is_bind = self.has("bind") || self.has("rbind");
        self.point != other.point
            && (self.point.starts_with(&other.point)
                || (is_bind && self.source.starts_with(&other.point)))
    }

    /// Whether it mounts a block device, and waits for nothing else.
    pub fn is_local_disk(&self) -> bool {
        let source = self.source.to_string_lossy();
        let starts = ["/dev/", "UUID=", "LABEL=", "PARTUUID=", "PARTLABEL=", "ID="];
        starts.iter().any(|start| source.starts_with(start)) && !self.may_follow_services()
    }

    fn needs_network(&self) -> bool {
        let kind = self.kind.strip_prefix("fuse.").unwrap_or(&self.kind);
        self.has("_netdev") || NETWORK_TYPES.split(' ').any(|known| known == kind)
    }
}

/// Undoes fstab's escapes, which are a backslash and three octal digits.
fn unescape(mut field: &[u8]) -> OsString {
    let mut bytes = Vec::new();
    loop {
        field = match field {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                bytes.push((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'));
                rest
            }
            [byte, rest @ ..] => {
                bytes.push(*byte);
                rest
            }
            [] => return OsString::from_vec(bytes),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pools_line_names_its_config_in_one_of_three_ways() {
        let lines = parse(
            br"  # /old.toml /old fuse.peelfs
               /dev/sda2 none swap sw
               /dev/sda1 /mnt/a\ ext4
               /my\040pool.toml	/mnt/my\040pool  fuse.peelfs  nofail  0 0
               /ignored.toml /mnt/b fuse.peelfs ro,config=/b.toml
               peelfs /mnt/c fuse.peelfs",
        );
        let found: Vec<_> = lines.iter().map(|line| (line.point.clone(), line.config())).collect();
        let expected = [
            (r"/mnt/a\", None),
            ("/mnt/my pool", Some("/my pool.toml")),
            ("/mnt/b", Some("/b.toml")),
            ("/mnt/c", Some(USUAL_CONFIG)),
        ];
        assert_eq!(found, expected.map(|(point, config)| (point.into(), config.map(Into::into))));
    }
}
