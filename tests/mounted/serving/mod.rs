//! What a server asks of a mount: file handles, overlays, bind mounts and mount options. The tests
//! with a real NFS server need a kernel of their own, and are in `scripts/boot`.

mod binds;
mod dirsync;
mod handles;
mod options;
mod overlays;
