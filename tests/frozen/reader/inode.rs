//! "Inodes".

use super::wire::whole;
use crate::listing::File;

pub struct Inode {
    /// It has no xattrs and no contents yet.
    pub file: File,
    pub size: usize,
    pub parent: u64,
}

impl Inode {
    pub fn read(bytes: &[u8]) -> Inode {
        let ([mode, links, uid, gid, device, size, _stored, parent, _past_size], times) =
            whole(bytes, |wire| (wire.nums(), [(); 4].map(|()| wire.time())));
        let file = File {
            mode: mode as u32,
            links,
            owner: (uid as u32, gid as u32),
            device,
            modified: times[1],
            xattrs: Default::default(),
            contents: Vec::new(),
        };
        Inode { file, size: size as usize, parent }
    }
}
