//! Which mounts a pool waits for.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::fstab::Line;

/// Every path at which a mount would hold one of these files.
///
/// systemd ignores an order after a unit that does not exist. So there is no need to know which of
/// these are mount points, or whether fstab, a unit or a person mounts them.
pub fn points_above(files: &[PathBuf]) -> BTreeSet<&Path> {
    files.iter().flat_map(|file| file.ancestors()).filter(|path| path.parent().is_some()).collect()
}

/// Of `points`, those that the pool of an fstab line can wait for, and those that it must not.
///
/// If a pool that comes before all services waited for a mount that needs one, the order would be a
/// circle, which systemd breaks by leaving some unit out of the boot. So such a pool waits only for
/// the mounts that fstab shows to be safe. A pool also comes that early if a mount that needs it does.
pub fn for_line<'a>(
    pool: &Line,
    mut points: BTreeSet<&'a Path>,
    fstab: &[Line],
) -> (BTreeSet<&'a Path>, BTreeSet<&'a Path>) {
    points.retain(|point| !point.starts_with(&pool.point));
    if !chained_to(pool, fstab, |this, other| other.follows(this)).any(Line::comes_before_services)
    {
        return (points, BTreeSet::new());
    }

    let is_late = |point: &Path| {
        let lines = fstab.iter().filter(|line| line.point == point);
        lines.flat_map(|line| chained_to(line, fstab, Line::follows)).any(Line::may_follow_services)
    };
    points.retain(|point| fstab.iter().any(|line| line.point == *point));
    points.into_iter().partition(|point| !is_late(point))
}

/// `first`, and all the lines to which a chain of `leads_to` goes from it.
fn chained_to<'a>(
    first: &'a Line,
    fstab: &'a [Line],
    leads_to: fn(&Line, &Line) -> bool,
) -> impl Iterator<Item = &'a Line> {
    let (mut found, mut rest) = (vec![first], Vec::from_iter(fstab));
    while let Some(index) = rest.iter().position(|next| found.iter().any(|it| leads_to(it, next))) {
        found.push(rest.swap_remove(index));
    }
    found.into_iter()
}

#[cfg(test)]
mod tests {
    use super::super::fstab;
    use super::*;

    fn order(pool_options: &str) -> [String; 2] {
        let text = format!(
            "/c.toml /pool fuse.peelfs {pool_options}
             /dev/a /a ext4 nofail
             far:/ /b nfs4 defaults
             /dev/c /b/c ext4 nofail
             /b/folder /g none bind,nofail
             /dev/d /d ext4 nofail,x-systemd.requires=iscsid.service"
        );
        let lines = fstab::parse(text.as_bytes());
        let files = ["/a/x", "/b/c", "/d", "/e", "/pool/f", "/g"].map(PathBuf::from);
        let (after, left_out) = for_line(&lines[0], points_above(&files), &lines);
        [after, left_out].map(|points| {
            Vec::from_iter(points.iter().map(|point| point.to_str().unwrap())).join(" ")
        })
    }

    #[test]
    fn a_pool_that_the_boot_does_not_need_waits_for_every_mount_but_its_own() {
        for options in ["nofail", "_netdev"] {
            assert_eq!(order(options), ["/a /a/x /b /b/c /d /e /g", ""]);
        }
    }

    #[test]
    fn a_pool_that_comes_before_services_waits_for_no_mount_that_needs_one() {
        for lines in ["defaults", "nofail\n/pool/media /srv/media none bind"] {
            assert_eq!(order(lines), ["/a", "/b /b/c /d /g"]);
        }
    }
}
