//! Changing the options of a mount, as `mount -o remount` does.

use rustix::io::Errno;

use super::commit::sync_mount;
use super::inquiry;
use crate::daemon::host::Mount;
use crate::failure::{Failure, Result};
use crate::fuse::Options;
use crate::printable::{show, word};

/// Gives the mount these options. If they make it read-only, all that was written is durable once this
/// has returned.
pub fn remount(mount: &Mount, options: &Options) -> Result<()> {
    mount.require_on_top()?;
    let point = &mount.point;

    let is_read_only = mount.options.iter().any(|word| word == "ro");
    if is_read_only && !options.read_only {
        let origin = inquiry::origin(mount).map_err(|error| inquiry::unheard(mount, error))?;
        if origin.is_read_only {
            return Err(Failure::failed(format!(
                "the pool at {} was opened read-only, so a remount cannot make it writable",
                show(point)
            ))
            .and(format!("Run `peelfs unmount {}`, and mount it again.", word(point))));
        }
    }

    rustix::mount::mount_remount(point, options.flags(), "").map_err(|error| {
        let failure = Failure::cannot("remount", point)(error);
        match error {
            Errno::PERM => failure.and("Only root can. Unmount the pool, and mount it again."),
            Errno::BUSY => failure.and(format!(
                "A file there is open for writing, or open and deleted. Find it with: fuser -vm {}",
                word(point)
            )),
            _ => failure,
        }
    })?;

    if options.read_only {
        sync_mount(mount).map_err(|failure| {
            failure.and(format!(
                "{} is read-only now, but its last writes may not be durable.",
                show(point)
            ))
        })?;
    }
    Ok(())
}
