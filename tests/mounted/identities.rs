//! Drives are named by their ids.
