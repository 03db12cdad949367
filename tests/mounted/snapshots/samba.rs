//! Windows' Previous Versions, through Samba's shadow_copy2 with the settings in docs/sharing.md.

use std::fs;
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::thread::sleep;
use std::time::Duration;

use jiff::Timestamp;

use super::views::list;
use crate::harness::{Directory, Outcome, Pool, Process, eventually};

const DOCS: &str = include_str!("../../../docs/sharing.md");

/// An smbd on the loopback interface that keeps all its files in the pool's folder.
struct Samba<'a> {
    pool: &'a Pool<'a>,
    port: u16,
    _server: Process<'a>,
}

impl<'a> Samba<'a> {
    /// Shares the pool's directory `shared` as `pool`, and its root as `root`, with guests.
    fn serve(pool: &'a Pool) -> Self {
        let port =
            TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap().local_addr().unwrap().port();
        let (state, mnt) = (pool.folder.join("samba"), pool.mnt.to_str().unwrap());
        fs::create_dir(&state).unwrap();
        let folders = ["private dir", "ncalrpc dir"].map(str::to_owned).into_iter();
        let folders = folders
            .chain(["lock", "state", "cache", "pid"].map(|kind| format!("{kind} directory")))
            .map(|key| format!("{key} = {}/{}\n", state.display(), key.replace(' ', "-")));

        let documented =
            DOCS.split("```ini\n[pool]\n").nth(1).unwrap().split("```").next().unwrap();
        let share = documented.replace("/mnt/pool", mnt);
        let config = format!(
            "[global]
             server role = standalone server
             netbios name = localhost
             interfaces = 127.0.0.1
             bind interfaces only = yes
             smb ports = {port}
             disable netbios = yes
             multicast dns register = no
             load printers = no
             disable spoolss = yes
             map to guest = bad user
             guest ok = yes
             log file = {log}
             {folders}
             [pool]\n{share}
             [root]\n{share}
             path = {mnt}\n",
            log = pool.folder.with_extension("smbd.log").display(),
            folders = folders.collect::<String>(),
        );
        fs::write(pool.folder.join("smb.conf"), config).unwrap();

        // The server's time zone must not matter.
        let mut server = pool.spawn(
            "mkdir samba/private-dir
             TZ=EST5 exec smbd --foreground --no-process-group -s \"$PWD/smb.conf\" -l \"$PWD/samba\"",
        );
        eventually("smbd listens", || {
            !server.is_running() || TcpStream::connect((Ipv4Addr::LOCALHOST, port)).is_ok()
        });
        assert!(server.is_running(), "{}", server.wait());
        Samba { pool, port, _server: server }
    }

    fn client(&self, share: &str, commands: &str) -> Outcome {
        let flags = format!("-s smb.conf -p {} -U %", self.port);
        self.pool.sh(&format!("smbclient {flags} //127.0.0.1/{share} -c '{commands}'"))
    }
}

#[test]
fn samba_lists_and_reads_previous_versions() {
    let sandbox = sandbox!(Root, Tool("smbd"), Tool("smbclient"));
    let pool = sandbox.pool(3, Directory, "");
    pool.sh("chmod 755 . ..; peelfs mount -o allow_other mnt; install -d -m 777 mnt/shared{,/dir}
         cd mnt/shared/dir; umask 0; echo first >file; echo deleted >gone
         peelfs snapshot create; rm gone; echo second >file")
        .ok();
    // Windows tells versions apart by the second.
    sleep(Duration::from_secs(1));
    pool.sh("peelfs snapshot create; echo live >mnt/shared/dir/file; peelfs snapshot create named")
        .ok();
    let tokens = [0, 1].map(|index| {
        let created: Timestamp = list(&pool)[index]["created"].as_str().unwrap().parse().unwrap();
        created.strftime("@GMT-%Y.%m.%d-%H.%M.%S").to_string()
    });
    let [first, second] = &tokens;

    let samba = Samba::serve(&pool);
    for (share, dir) in [("pool", "dir"), ("root", "shared/dir")] {
        let info = samba.client(share, &format!("allinfo {dir}/file")).ok();
        let mut listed: Vec<_> = info.lines().filter(|line| line.starts_with("@GMT-")).collect();
        listed.sort();
        assert_eq!(listed, tokens, "{info}");

        let read = |path: String| {
            samba.client(share, &format!("get {path} fetched")).ok();
            pool.sh("cat fetched; rm fetched").ok()
        };
        assert_eq!(read(format!("{first}/{dir}/file")), "first\n");
        assert_eq!(read(format!("{first}/{dir}/gone")), "deleted\n");
        assert_eq!(read(format!("{second}/{dir}/file")), "second\n");
        assert_eq!(read(format!("{dir}/file")), "live\n");
        samba.client(share, &format!("ls {first}/{dir}/*")).exits(0).says(&["file", "gone"]);
        samba.client(share, &format!("put smb.conf {dir}/{share}")).ok();
        assert!(pool.mnt.join("shared/dir").join(share).exists());
    }
}
