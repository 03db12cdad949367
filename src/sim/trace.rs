//! A running commentary, for following one seed.

/// Prints a line if `PEELFS_TRACE` is set.
macro_rules! note {
    ($($words:tt)*) => {
        if std::env::var_os("PEELFS_TRACE").is_some() {
            println!($($words)*);
        }
    };
}
pub(super) use note;
