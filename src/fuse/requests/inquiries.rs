//! The `ioctl` requests that carry a command's [questions](crate::fuse::inquiry).
//!
//! An answer may wait for other requests, as a sync does for the kernel's dirty pages. So no FUSE thread
//! or worker waits for one. Each question gets at most one thread of its own, and all who have asked
//! before that thread begins an answer share it.

use std::collections::HashMap;
use std::sync::Arc;

use fuser::{Errno, FileHandle, IoctlFlags};

use super::reply::Result;
use crate::fuse::inquiry::{PIECE, Question, Respondent};
use crate::sync::Mutex;

/// Sends the reply to one request.
pub type Deliver = Box<dyn FnOnce(Result<Vec<u8>>) + Send>;

pub struct Inquiries {
    respondent: Respondent,
    /// Who waits for the next answer. A question is in here for just as long as it has a thread.
    waiting: Mutex<HashMap<Question, Vec<(FileHandle, Deliver)>>>,
    /// For each open directory that has had only a part of an answer, the question and the rest.
    unread: Mutex<HashMap<u64, (Question, Vec<u8>)>>,
}

impl Inquiries {
    pub fn new(respondent: Respondent) -> Arc<Inquiries> {
        Arc::new(Inquiries { respondent, waiting: Mutex::default(), unread: Mutex::default() })
    }

    /// Has the next piece of an answer delivered. This never waits.
    pub fn ask(
        self: &Arc<Self>,
        dir: FileHandle,
        flags: IoctlFlags,
        number: u32,
        deliver: Deliver,
    ) {
        let is_on_dir = flags.contains(IoctlFlags::FUSE_IOCTL_DIR);
        let Some(question) = Question::of_ioctl(number).filter(|_| is_on_dir) else {
            return deliver(Err(Errno::ENOTTY));
        };

        let unread = self.unread.lock().remove(&dir.0).filter(|(asked, _)| *asked == question);
        if let Some((_, rest)) = unread {
            return deliver(Ok(self.first_piece(dir, question, rest)));
        }

        let mut waiting = self.waiting.lock();
        let has_thread = waiting.contains_key(&question);
        waiting.entry(question).or_default().push((dir, deliver));
        drop(waiting);

        let this = self.clone();
        let start = || crate::sync::spawn("fuse-inquiry".to_owned(), move || this.answer(question));
        if !has_thread && start().is_err() {
            let refused = self.waiting.lock().remove(&question);
            refused.into_iter().flatten().for_each(|(_, deliver)| deliver(Err(Errno::EAGAIN)));
        }
    }

    pub fn release(&self, dir: FileHandle) {
        self.unread.lock().remove(&dir.0);
    }

    /// The life of a question's thread.
    fn answer(&self, question: Question) {
        loop {
            let mut waiting = self.waiting.lock();
            let askers = waiting.remove(&question).unwrap_or_default();
            if askers.is_empty() {
                return;
            }
            waiting.insert(question, Vec::new());
            drop(waiting);

            let answer = (self.respondent)(question);
            for (dir, deliver) in askers {
                deliver(Ok(self.first_piece(dir, question, answer.clone())));
            }
        }
    }

    fn first_piece(&self, dir: FileHandle, question: Question, mut answer: Vec<u8>) -> Vec<u8> {
        if answer.len() >= PIECE {
            self.unread.lock().insert(dir.0, (question, answer.split_off(PIECE)));
        }
        answer
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use crossbeam_channel::{Receiver, unbounded};

    use super::*;

    const LONG: Duration = Duration::from_secs(120);

    fn ask(inquiries: &Arc<Inquiries>, dir: u64, question: Question) -> Receiver<Vec<u8>> {
        let (sender, piece) = unbounded();
        let deliver = Box::new(move |piece: Result<_>| sender.send(piece.unwrap()).unwrap());
        inquiries.ask(FileHandle(dir), IoctlFlags::FUSE_IOCTL_DIR, question.ioctl(), deliver);
        piece
    }

    #[test]
    fn an_answer_of_any_length_ends_with_a_piece_that_is_not_full() {
        for len in [0, 1, PIECE - 1, PIECE, 2 * PIECE + 7] {
            let whole: Vec<u8> = (0..len).map(|index| (index % 251) as u8).collect();
            let answer = whole.clone();
            let inquiries = Inquiries::new(Arc::new(move |_| answer.clone()));
            let next = |_| ask(&inquiries, 1, Question::Status).recv_timeout(LONG).unwrap();

            for _ in ["asked once", "asked again"] {
                assert_eq!((0..=len / PIECE).flat_map(next).collect::<Vec<_>>(), whole);
            }
        }
    }

    #[test]
    fn those_who_ask_during_an_answer_wait_on_no_thread_and_share_the_next() {
        let ((begin, has_begun), (finish, answers)) = (unbounded(), unbounded());
        let inquiries = Inquiries::new(Arc::new(move |_| {
            begin.send(()).unwrap();
            vec![answers.recv_timeout(LONG).unwrap()]
        }));

        let first = ask(&inquiries, 0, Question::Sync);
        has_begun.recv_timeout(LONG).unwrap();
        let later: Vec<_> = (1..1000).map(|dir| ask(&inquiries, dir, Question::Sync)).collect();
        [1, 2].into_iter().for_each(|answer| finish.send(answer).unwrap());

        assert_eq!(first.recv_timeout(LONG).unwrap(), [1]);
        assert!(later.iter().all(|piece| piece.recv_timeout(LONG).unwrap() == [2]));
    }
}
