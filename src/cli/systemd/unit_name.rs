//! The names that systemd gives to units, as systemd.unit(5) describes them.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// The unit of whatever is mounted at an absolute path other than the root.
pub fn of_mount(point: &Path) -> String {
    let mut name = String::new();
    for part in point.iter().skip(1) {
        if !name.is_empty() {
            name.push('-');
        }
        for &byte in part.as_bytes() {
            let is_plain = byte.is_ascii_alphanumeric() || b":_.".contains(&byte);
            if is_plain && !(byte == b'.' && name.is_empty()) {
                name.push(byte.into());
            } else {
                name += &format!("\\x{byte:02x}");
            }
        }
    }
    name + ".mount"
}

/// The NAME of `peelfs@NAME.service` that stands for this config, if a unit can have that name.
pub fn instance_for(config: &Path) -> Option<&str> {
    let name = config.file_name()?.to_str()?.strip_suffix(".toml")?;
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || ":_.-\\@".contains(c);
    (!name.is_empty() && name.chars().all(is_allowed)).then_some(name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mounts_are_named_as_systemd_escape_names_them() {
        for (point, name) in [
            ("/mnt/disk1", "mnt-disk1.mount"),
            ("/mnt//disk-1/", r"mnt-disk\x2d1.mount"),
            ("/.a/.b c", r"\x2ea-.b\x20c.mount"),
            ("/é%", r"\xc3\xa9\x25.mount"),
        ] {
            assert_eq!(of_mount(Path::new(point)), name);
        }
    }

    #[test]
    fn only_configs_that_a_unit_can_name_have_an_instance() {
        let instance = |file| instance_for(Path::new(file));
        assert_eq!(instance("/etc/peelfs/my-pool.2.toml"), Some("my-pool.2"));
        assert_eq!(instance("/etc/peelfs/my pool.toml"), None);
        assert_eq!(instance("/etc/peelfs/pool.toml~"), None);
    }
}
