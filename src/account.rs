//! Root taking on an ordinary user's rights, so that the user's files cannot misdirect it.
//!
//! Linux keeps credentials for each thread, and a new thread starts with those of the thread that
//! made it. [`act_as`] changes only the ids that file access is checked against. So the process can
//! still mount and unmount, and the user can neither signal nor trace it.

use std::fmt::{self, Display};
use std::fs::Metadata;
use std::io;
use std::marker::PhantomData;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use nix::unistd::{self, User};
use rustix::process::{Gid, Uid};

/// The group `nogroup`, which by convention owns nothing.
const NO_GROUP: u32 = 65534;
const USERS_PATH: &str = "/usr/local/bin:/usr/bin:/bin";

/// The user and the group of a file or a mount.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Owner {
    pub user: u32,
    pub group: u32,
}

impl From<&Metadata> for Owner {
    fn from(meta: &Metadata) -> Owner {
        Owner { user: meta.uid(), group: meta.gid() }
    }
}

/// An ordinary user for whom root acts.
#[derive(Clone, Debug, PartialEq)]
pub struct Account {
    ids: Ids,
    /// The name and the home are absent for a user whom the system's user database does not list.
    name: Option<String>,
    home: Option<PathBuf>,
}

/// What the kernel checks a thread's file access against.
#[derive(Clone, Debug, PartialEq)]
struct Ids {
    user: u32,
    group: u32,
    groups: Vec<Gid>,
}

/// The user who runs this program.
pub fn caller() -> u32 {
    rustix::process::geteuid().as_raw()
}

/// A user's name, or the number of one whom the system's user database does not list.
pub fn name_of(user: u32) -> String {
    User::from_uid(user.into()).ok().flatten().map_or_else(|| user.to_string(), |user| user.name)
}

impl Account {
    /// Whom to act as on a file of this owner. `None` unless root runs this program and the file
    /// is somebody else's.
    pub fn behind(owner: Owner) -> Option<Account> {
        if caller() != 0 || owner.user == 0 {
            return None;
        }

        let Ok(Some(user)) = User::from_uid(owner.user.into()) else {
            // `chown USER` leaves a file in root's group, which the user must not gain by that.
            let group = if owner.group == 0 { NO_GROUP } else { owner.group };
            let ids = Ids { user: owner.user, group, groups: Vec::new() };
            return Some(Account { ids, name: None, home: None });
        };

        let name = std::ffi::CString::new(&*user.name).unwrap_or_default();
        let groups = unistd::getgrouplist(&name, user.gid).unwrap_or_default();
        let groups = groups.into_iter().map(|group| Gid::from_raw(group.as_raw())).collect();
        let ids = Ids { user: owner.user, group: user.gid.as_raw(), groups };
        Some(Account { ids, name: Some(user.name), home: Some(user.dir) })
    }

    pub fn user(&self) -> u32 {
        self.ids.user
    }

    pub fn home(&self) -> Option<&Path> {
        self.home.as_deref()
    }

    /// Makes `command` run wholly as this user, in `folder` if the user may enter it. It gets none
    /// of root's environment, open files or terminal.
    pub fn confine(&self, command: &mut Command, folder: &Path) {
        command.env_clear().env("PATH", USERS_PATH).env("HOME", self.home().unwrap_or(folder));
        command.envs(self.name.iter().flat_map(|name| [("USER", name), ("LOGNAME", name)]));
        command.current_dir("/").stderr(std::process::Stdio::null());

        let ids = self.ids.clone();
        let folder = std::ffi::CString::new(folder.as_os_str().as_encoded_bytes());
        let folder = folder.unwrap_or_default();
        let give_up_root = move || {
            rustix::process::setsid()?;
            rustix::thread::set_thread_groups(&ids.groups)?;
            become_thread_of(Owner { user: ids.user, group: ids.group })?;
            let _ = rustix::process::chdir(&*folder);
            // SAFETY: it takes no pointers, and closes nothing before the program is replaced.
            unsafe {
                libc::syscall(libc::SYS_close_range, 3u32, u32::MAX, libc::CLOSE_RANGE_CLOEXEC)
            };
            Ok(())
        };
        // SAFETY: the closure only makes system calls. It neither allocates nor takes a lock.
        unsafe { command.pre_exec(give_up_root) };
    }
}

impl Display for Account {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match &self.name {
            Some(name) => f.write_str(name),
            None => write!(f, "{}", self.ids.user),
        }
    }
}

impl Ids {
    fn of_this_thread() -> io::Result<Ids> {
        // Asking for an invalid id changes nothing, and returns the current one.
        let user = unistd::setfsuid(u32::MAX.into()).as_raw();
        let group = unistd::setfsgid(u32::MAX.into()).as_raw();
        Ok(Ids { user, group, groups: rustix::process::getgroups()? })
    }

    fn apply(&self) -> io::Result<()> {
        rustix::thread::set_thread_groups(&self.groups)?;
        unistd::setfsgid(self.group.into());
        unistd::setfsuid(self.user.into());

        // Those two calls report no failure.
        let now = Ids::of_this_thread()?;
        if (now.user, now.group) != (self.user, self.group) {
            return Err(io::Error::from_raw_os_error(libc::EPERM));
        }
        Ok(())
    }
}

/// Gives the thread its former rights back when it is dropped.
#[must_use]
pub struct Acting {
    former: Option<Ids>,
    stays_on_its_thread: PhantomData<*const ()>,
}

impl Drop for Acting {
    fn drop(&mut self) {
        if let Some(former) = &self.former {
            // This can fail only where the change that it undoes has failed too.
            let _ = former.apply();
        }
    }
}

/// Makes this thread, and those that it starts meanwhile, use files as `account`. With `None` it
/// uses them as the user who runs this program.
pub fn act_as(account: Option<&Account>) -> io::Result<Acting> {
    static CALLERS: OnceLock<Ids> = OnceLock::new();

    let current = Ids::of_this_thread()?;
    // No thread has changed its ids before the first call.
    let callers = CALLERS.get_or_init(|| current.clone());
    let wanted = account.map_or(callers, |account| &account.ids);

    let former = (current != *wanted).then_some(current);
    let acting = Acting { former, stays_on_its_thread: PhantomData };
    if acting.former.is_some() {
        wanted.apply()?;
    }
    Ok(acting)
}

/// Runs `body` with the rights of the user who runs this program, whomever the thread acts as.
pub fn as_caller<T>(body: impl FnOnce() -> T) -> T {
    let _acting = act_as(None);
    body()
}

/// Changes all of this thread's user and group ids, for good.
pub fn become_thread_of(owner: Owner) -> io::Result<()> {
    let (user, group) = (Uid::from_raw(owner.user), Gid::from_raw(owner.group));
    rustix::thread::set_thread_res_gid(group, group, group)?;
    Ok(rustix::thread::set_thread_res_uid(user, user, user)?)
}

/// Whether only root can change what the names in `folder` lead to. Its links must be resolved.
pub fn is_roots_alone(folder: &Path) -> bool {
    folder.ancestors().all(|above| {
        above.symlink_metadata().is_ok_and(|meta| {
            // In a sticky folder such as /tmp, others cannot replace a folder of root's.
            let is_guarded = above != folder && meta.mode() & libc::S_ISVTX != 0;
            meta.is_dir() && meta.uid() == 0 && (meta.mode() & 0o022 == 0 || is_guarded)
        })
    })
}
