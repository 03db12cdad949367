//! Scattered files, and putting them in order.

mod idle;
mod on_request;
mod torrent;
