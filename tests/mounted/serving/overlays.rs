//! A pool as the upper layer of an overlayfs, as Docker uses one.

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use rustix::fs::{CWD, RenameFlags, renameat_with};
use rustix::io::Errno;

use crate::gauges::{remount, small_pool};

#[test]
fn a_rename_can_leave_a_whiteout() {
    let sandbox = sandbox!(Root);
    let pool = small_pool(&sandbox);
    pool.sh("echo moved >mnt/a; echo replaced >mnt/b; mkdir mnt/dir").ok();
    let rename = |from, to, flags| {
        renameat_with(
            CWD,
            pool.mnt.join(from),
            CWD,
            pool.mnt.join(to),
            RenameFlags::WHITEOUT | flags,
        )
    };

    assert_eq!(rename("a", "b", RenameFlags::NOREPLACE), Err(Errno::EXIST));
    assert_eq!(rename("a", "b", RenameFlags::empty()), Ok(()));
    assert_eq!(rename("dir", "c", RenameFlags::NOREPLACE), Ok(()));

    remount(&pool);
    for name in ["a", "dir"] {
        let whiteout = fs::symlink_metadata(pool.mnt.join(name)).unwrap();
        assert!(whiteout.file_type().is_char_device() && whiteout.rdev() == 0);
    }
    assert_eq!(
        pool.sh("cat mnt/b; stat -c %h mnt; rm mnt/a mnt/dir; ls mnt").ok(),
        "moved\n3\nb\nc\n"
    );
}

#[test]
fn an_overlay_keeps_its_changes_in_the_pool() {
    let sandbox = sandbox!(Root, Tool("setfattr"));
    let pool = small_pool(&sandbox);
    let changes = "echo more >>edited; rm deleted; mv renamed dir/renamed; chmod 600 linked
                   rm -r emptied; mkdir emptied; mv dir moved; setfattr -n user.a -v b edited
                   ln linked link; ln -s edited symlink; mkfifo fifo";
    let listing = "find . -mindepth 1 -printf '%p %y %m %l\\n' | sort; grep -r . | sort
                   getfattr -d edited; test link -ef linked";

    for (index, options) in ["", ",index=on,redirect_dir=on,metacopy=on"].into_iter().enumerate() {
        let layers = format!(
            "lowerdir=mnt/{index}/lower,upperdir=mnt/{index}/upper,workdir=mnt/{index}/work"
        );
        let overlay = format!("mount -t overlay -o {layers}{options} overlay merged");
        let expected = pool.sh(&format!(
            "rm -rf plain; mkdir -p merged plain/{{dir,emptied}} mnt/{index}/{{upper,work}}
             for name in edited deleted renamed linked dir/in emptied/in; do echo $name >plain/$name; done
             cp -a plain mnt/{index}/lower; {overlay}
             (cd merged; {changes}); umount merged
             cd plain; {changes}; {listing}"
        ));

        remount(&pool);
        let found = pool.sh(&format!("{overlay}; (cd merged; {listing}); umount merged"));
        assert_eq!(found.ok(), expected.ok());
    }
}
