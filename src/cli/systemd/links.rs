//! Following symbolic links without entering any mount.
//!
//! systemd waits for its generators. One that touched an automount, or an NFS mount whose server is
//! away, would hold up the whole machine. At boot those mounts are not there to be seen anyway.

use std::path::{Component, Path, PathBuf};

use crate::mount_table::MountTable;

/// How many links the kernel follows in one path.
const MOST_LINKS: usize = 40;

pub struct Links {
    /// The mount points other than the root.
    mounts: Vec<PathBuf>,
}

impl Links {
    pub fn outside(table: &MountTable) -> Links {
        let points = table.mounts().iter().map(|mount| mount.point.clone());
        Links { mounts: points.filter(|point| point.parent().is_some()).collect() }
    }

    /// Where an absolute path leads, even if nothing is there yet.
    pub fn follow(&self, path: &Path) -> PathBuf {
        let (mut end, mut links_left) = (PathBuf::new(), MOST_LINKS);
        self.walk(&mut end, path, &mut links_left);
        end
    }

    /// Whether a path without links stays on the root filesystem.
    pub fn is_outside_mounts(&self, path: &Path) -> bool {
        !self.mounts.iter().any(|point| path.starts_with(point))
    }

    fn walk(&self, at: &mut PathBuf, path: &Path, links_left: &mut usize) {
        for part in path.components() {
            match part {
                Component::CurDir => {}
                Component::ParentDir => _ = at.pop(),
                _ => at.push(part),
            }

            let may_look = *links_left > 0 && self.is_outside_mounts(at);
            if may_look && let Ok(target) = at.read_link() {
                *links_left -= 1;
                at.pop();
                self.walk(at, &target, links_left);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn links_are_followed_to_what_is_absent_but_not_inside_mounts_or_for_ever() {
        let folder = tempfile::tempdir().unwrap();
        let base = folder.path().canonicalize().unwrap();
        std::fs::create_dir(base.join("mount")).unwrap();
        for (link, target) in
            [("a", "mount/../b"), ("b", "/no/disk"), ("mount/c", "/no"), ("loop", "loop")]
        {
            symlink(target, base.join(link)).unwrap();
        }

        let links = Links { mounts: vec![base.join("mount")] };
        assert_eq!(links.follow(&base.join("a/pool")), Path::new("/no/disk/pool"));
        for unchanged in ["mount/c", "loop"] {
            assert_eq!(links.follow(&base.join(unchanged)), base.join(unchanged));
        }
    }
}
