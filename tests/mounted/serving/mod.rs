//! What a server asks of a mount: file handles, overlays, bind mounts, mount options, and
//! commands that find it. The tests with a real NFS server need a kernel of their own, and are in `scripts/boot`.

mod binds;
mod dirsync;
mod finding;
mod handles;
mod options;
mod overlays;
