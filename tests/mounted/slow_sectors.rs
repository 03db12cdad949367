//! A sector takes its time to fail.
