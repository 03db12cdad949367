//! The `ioctl` requests that carry a command's [questions](crate::fuse::inquiry).

use std::collections::HashMap;

use fuser::{Errno, FileHandle, IoctlFlags};

use super::reply::Result;
use crate::fuse::inquiry::{PIECE, Question, Respondent};
use crate::sync::Mutex;

pub struct Inquiries {
    respondent: Respondent,
    /// For each open directory that has had only a part of an answer, the question and the rest.
    unread: Mutex<HashMap<u64, (Question, Vec<u8>)>>,
}

impl Inquiries {
    pub fn new(respondent: Respondent) -> Inquiries {
        Inquiries { respondent, unread: Mutex::default() }
    }

    pub fn next_piece(&self, dir: FileHandle, flags: IoctlFlags, number: u32) -> Result<Vec<u8>> {
        let is_on_dir = flags.contains(IoctlFlags::FUSE_IOCTL_DIR);
        let question = Question::of_ioctl(number).filter(|_| is_on_dir).ok_or(Errno::ENOTTY)?;

        let unread = self.unread.lock().remove(&dir.0).filter(|(asked, _)| *asked == question);
        let mut answer = unread.map_or_else(|| (self.respondent)(question), |(_, rest)| rest);
        if answer.len() >= PIECE {
            self.unread.lock().insert(dir.0, (question, answer.split_off(PIECE)));
        }
        Ok(answer)
    }

    pub fn release(&self, dir: FileHandle) {
        self.unread.lock().remove(&dir.0);
    }
}

#[test]
fn an_answer_of_any_length_ends_with_a_piece_that_is_not_full() {
    for len in [0, 1, PIECE - 1, PIECE, 2 * PIECE + 7] {
        let whole: Vec<u8> = (0..len).map(|index| (index % 251) as u8).collect();
        let answer = whole.clone();
        let inquiries = Inquiries::new(std::sync::Arc::new(move |_| answer.clone()));
        let number = Question::Status.ioctl();
        let next = || inquiries.next_piece(FileHandle(1), IoctlFlags::FUSE_IOCTL_DIR, number);

        for _ in ["asked once", "asked again"] {
            let pieces: Vec<_> = (0..=len / PIECE).map(|_| next().unwrap()).collect();
            assert_eq!(pieces.concat(), whole);
        }
    }
}
