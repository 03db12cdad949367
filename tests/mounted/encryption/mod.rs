//! Encrypted pools: what the drives show, where keys come from, and the commands that need them.

mod both;
mod commands;
mod keys;
mod secrecy;
mod support;
