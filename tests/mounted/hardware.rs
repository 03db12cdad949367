//! Drives that share hardware, or lack what peelfs needs.
