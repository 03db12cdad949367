//! Encrypted pools: drives that were tampered with, changes of keys, and upkeep without the key.

mod keys;
mod locked;
mod support;
mod tampering;
