//! What POSIX and Linux promise of names, directories and extended attributes.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{DirEntryExt, MetadataExt};
use std::os::unix::net::UnixListener;

use rustix::fs::{
    CWD, RenameFlags, XattrFlags, getxattr, listxattr, removexattr, renameat_with, setxattr,
};
use rustix::io::Errno;

use crate::gauges::{remount, small_pool};
use crate::harness::noise;

#[test]
fn hard_links_are_one_file_until_the_last_goes() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    pool.sh("cd mnt; mkdir d; echo one >a; ln a b; ln a d/c; echo two >>b; chmod 640 d/c").ok();
    remount(&pool);
    let facts = pool.sh("cd mnt; [[ a -ef d/c ]]; stat -c '%h %a' a; rm a; mv b d/c2; cat d/c");
    assert_eq!(facts.ok(), "3 640\none\ntwo\n");
    pool.sh("echo other >mnt/e; mv mnt/e mnt/d/c").ok();
    remount(&pool);
    let facts = pool.sh("cd mnt/d; stat -c %h c2; cat c2 c");
    assert_eq!(facts.ok(), "1\none\ntwo\nother\n");
}

#[test]
fn special_files_keep_their_kind_and_numbers() {
    let sandbox = sandbox!(Root);
    let pool = small_pool(&sandbox);
    drop(UnixListener::bind(pool.mnt.join("socket")).unwrap());
    pool.sh("cd mnt; mkfifo fifo; mknod char c 4095 1048575; mknod block b 4000 300
         ln -s \"$(printf %4095s)\" link")
        .ok();
    remount(&pool);
    let facts = pool.sh("cd mnt; stat -c '%F %t %T %s' *; echo through >fifo & cat fifo");
    let expected = "block special file fa0 12c 0\ncharacter special file fff fffff 0\n\
                    fifo 0 0 0\nsymbolic link 0 0 4095\nsocket 0 0 0\nthrough\n";
    assert_eq!(facts.ok(), expected);
    let target = fs::read_link(pool.mnt.join("link")).unwrap();
    assert_eq!(target.as_os_str().as_bytes(), [b' '; 4095]);
}

#[test]
fn rename_can_refuse_to_replace_and_can_exchange() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    pool.sh("cd mnt; mkdir -p p/dir q; echo inner >p/dir/f; echo a >q/a; echo b >q/b").ok();
    let rename =
        |from, to, flags| renameat_with(CWD, pool.mnt.join(from), CWD, pool.mnt.join(to), flags);
    let (keep, exchange) = (RenameFlags::NOREPLACE, RenameFlags::EXCHANGE);
    assert_eq!(rename("q/a", "q/b", keep), Err(Errno::EXIST));
    assert_eq!(rename("q/a", "q/none", exchange), Err(Errno::NOENT));
    assert_eq!(rename("p", "p/dir", exchange), Err(Errno::INVAL));
    rename("q/a", "q/c", keep).unwrap();
    rename("q/b", "q/c", exchange).unwrap();
    rename("p/dir", "q/c", exchange).unwrap();
    for _ in 0..2 {
        let facts = pool.sh("cd mnt; cat q/b p/dir q/c/f; stat -c %h p q; ls q");
        assert_eq!(facts.ok(), "a\nb\ninner\n2\n3\nb\nc\n");
        let folder = fs::File::open(pool.mnt.join("q/c")).unwrap();
        let mut entries = rustix::fs::Dir::new(folder).unwrap().flatten();
        let parent = entries.find(|entry| entry.file_name() == c"..").unwrap();
        assert_eq!(parent.ino(), pool.mnt.join("q").metadata().unwrap().ino());
        drop(entries);
        remount(&pool);
    }
}

#[test]
fn a_name_is_any_255_bytes_and_an_inode_number_never_changes() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    let path = |name: &[u8]| pool.mnt.join(OsStr::from_bytes(name));
    let bytes = (1..=255).filter(|byte| !b"./".contains(byte));
    let mut names: Vec<_> = bytes.flat_map(|b| [vec![b], vec![b; 255]]).collect();
    names.extend(["\u{e9}", "e\u{301}", "...", "a ", "a."].map(Vec::from));
    let mut inodes = BTreeMap::new();
    for name in names {
        fs::write(path(b"draft"), &name).unwrap();
        inodes.insert(name.clone(), path(b"draft").metadata().unwrap().ino());
        fs::rename(path(b"draft"), path(&name)).unwrap();
    }
    let too_long = fs::write(path(&[b'x'; 256]), "").unwrap_err();
    assert_eq!(too_long.raw_os_error(), Some(libc::ENAMETOOLONG));
    assert_eq!(BTreeSet::from_iter(inodes.values()).len(), inodes.len());

    pool.sh("peelfs recode --tolerate 2; peelfs compact").ok();
    pool.kill();
    pool.pull(&[1]);
    pool.mount();
    let entries = fs::read_dir(&pool.mnt).unwrap().map(Result::unwrap);
    let listed = entries.map(|entry| (entry.file_name().into_vec(), entry.ino()));
    assert!(listed.collect::<BTreeMap<_, _>>() == inodes);
    for (name, inode) in inodes {
        assert_eq!(path(&name).metadata().unwrap().ino(), inode);
        assert_eq!(fs::read(path(&name)).unwrap(), name);
    }
}

#[test]
fn a_listing_gives_each_untouched_name_once_while_the_directory_changes() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    let path = |kind: &str, number: usize| pool.mnt.join(format!("{number}-{kind}"));
    for number in 0..2000 {
        for kind in ["stays", "goes", "replaced"] {
            fs::write(path(kind, number), "").unwrap();
        }
    }
    let mut seen = BTreeSet::new();
    for (step, entry) in fs::read_dir(&pool.mnt).unwrap().enumerate() {
        let entry = entry.unwrap().path();
        assert!(seen.insert(entry.clone()), "{entry:?} came twice");
        if step < 2000 {
            let number = step * 7 % 2000;
            fs::remove_file(path("goes", number)).unwrap();
            fs::write(path("comes", number), "").unwrap();
            // As an editor saves: the name is there at every instant.
            fs::write(path("draft", number), "").unwrap();
            fs::rename(path("draft", number), path("replaced", number)).unwrap();
        }
    }
    for kind in ["stays", "replaced"] {
        assert!((0..2000).all(|number| seen.contains(&path(kind, number))));
    }
    for entry in fs::read_dir(&pool.mnt).unwrap() {
        fs::remove_file(entry.unwrap().path()).unwrap();
    }
    assert_eq!(fs::read_dir(&pool.mnt).unwrap().count(), 0);
}

#[test]
fn extended_attributes_are_set_listed_replaced_and_removed() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    pool.sh("touch mnt/file; mkdir mnt/dir").ok();
    let (large, long) = (noise(1, 65_536), format!("user.{}", "n".repeat(250)));
    for path in ["file", "dir"].map(|name| pool.mnt.join(name)) {
        let set = |name: &str, value: &[u8], flags| setxattr(&path, name, value, flags);
        let get = |name: &str, capacity: usize| {
            let mut value = vec![0; capacity];
            getxattr(&path, name, &mut value[..]).map(|length| value[..length].to_vec())
        };
        let (create, replace) = (XattrFlags::CREATE, XattrFlags::REPLACE);
        assert_eq!(set("user.a", b"1", replace), Err(Errno::NODATA));
        for name in ["user.a", "user.gone", &long] {
            set(name, b"", create).unwrap();
        }
        assert_eq!(set("user.a", b"1", create), Err(Errno::EXIST));
        assert_eq!(set("unknown.a", b"1", create), Err(Errno::OPNOTSUPP));
        set("user.a", &large, replace).unwrap();
        removexattr(&path, "user.gone").unwrap();
        remount(&pool);

        assert!(get("user.a", 65_536).unwrap() == large);
        assert_eq!(get("user.a", 100), Err(Errno::RANGE));
        assert_eq!(get(&long, 100), Ok(Vec::new()));
        assert_eq!(get("user.gone", 100), Err(Errno::NODATA));
        assert_eq!(removexattr(&path, "user.gone"), Err(Errno::NODATA));
        let mut names = [0; 1000];
        let length = listxattr(&path, &mut names[..]).unwrap();
        assert_eq!(&names[..length], format!("user.a\0{long}\0").as_bytes());
    }
}

#[test]
fn a_listing_ends_at_the_names_that_there_were_when_it_began_or_was_rewound() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    pool.sh("touch mnt/{a,b,c}").ok();
    let mut dir = rustix::fs::Dir::new(fs::File::open(&pool.mnt).unwrap()).unwrap();

    let mut moved = 0;
    for expected in [3, 6] {
        let names =
            dir.by_ref().map(|entry| entry.unwrap().file_name().to_str().unwrap().to_owned());
        let mut met = 0;
        for name in names.filter(|name| !name.starts_with('.')).take(100) {
            (met, moved) = (met + 1, moved + 1);
            fs::rename(pool.mnt.join(&name), pool.mnt.join(format!("old-{moved}"))).unwrap();
            fs::write(pool.mnt.join(&name), "new").unwrap();
        }
        assert_eq!(met, expected);
        dir.rewind();
    }
}
