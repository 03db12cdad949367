//! `extract` onto destinations that are full, remote or interrupted.
