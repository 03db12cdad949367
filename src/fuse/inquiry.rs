//! Questions that a command asks the daemon through the mount itself, as an `ioctl` on a directory.
//!
//! The control socket admits only root and the pool's owner. This way is open to whoever the kernel
//! lets into the mount, so it offers nothing that changes the pool's contents or its drives.
//!
//! An answer comes in pieces: the command repeats the `ioctl` on the same descriptor until it gets a
//! piece that is not full. The numbers cross between releases, so they stay.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;

/// The most that one `ioctl` returns. Its number has 13 or 14 bits for that, depending on the machine.
pub(super) const PIECE: usize = 4096;
/// Anybody can mount something that claims to be a pool, and answers without end.
const LONGEST_ANSWER: usize = 4 << 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Question {
    /// How the pool was mounted.
    Origin = 1,
    Status = 2,
    Sync = 3,
}

/// Gives the daemon's answer to a question. It may wait for the drives.
pub type Respondent = Arc<dyn Fn(Question) -> Vec<u8> + Send + Sync>;

impl Question {
    pub(super) fn ioctl(self) -> u32 {
        rustix::ioctl::opcode::read::<[u8; PIECE]>(0xBF, self as u8) as _
    }

    pub(super) fn of_ioctl(number: u32) -> Option<Question> {
        let all = [Question::Origin, Question::Status, Question::Sync];
        all.into_iter().find(|question| question.ioctl() == number)
    }

    /// Asks the daemon behind an open directory. One that is too old for this gives `ENOTTY`.
    pub fn ask(self, dir: &File) -> io::Result<Vec<u8>> {
        let mut answer = Vec::new();
        loop {
            let mut piece = [0u8; PIECE];
            // SAFETY: the request's number tells the kernel to write at most `PIECE` bytes there.
            let len =
                unsafe { libc::ioctl(dir.as_raw_fd(), self.ioctl() as _, piece.as_mut_ptr()) };
            let len = usize::try_from(len).map_err(|_| io::Error::last_os_error())?;

            answer.extend(piece.iter().take(len));
            if len < PIECE {
                return Ok(answer);
            }
            if answer.len() > LONGEST_ANSWER {
                return Err(io::Error::other("its answer is too long"));
            }
        }
    }
}
