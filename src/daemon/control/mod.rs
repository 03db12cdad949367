//! The pool lock and the control socket, which are the same files.
//!
//! A process holds a pool's [`Lock`] by listening on Unix sockets that are named after the pool. A
//! command that finds such a socket sends its request there, and otherwise takes the lock itself.
//!
//! | files | job |
//! |---|---|
//! | `client`, `exchange`, `connection` | a command's side: choosing who does a request, and asking |
//! | `lock`, `acceptor`, `server` | the holder's side: taking the lock, accepting, and answering |
//! | `sockets`, `discovery`, `legacy` | making one's own sockets, and finding those of others |
//! | `protocol` | the messages |

mod acceptor;
mod client;
mod connection;
mod discovery;
pub mod exchange;
mod legacy;
mod lock;
mod protocol;
mod server;
mod sockets;

pub use client::{maintain, request, status, wrong_answer};
pub use connection::Connection;
pub use lock::Lock;
pub use protocol::Reply;
pub use sockets::private_file;
