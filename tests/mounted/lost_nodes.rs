//! A node of the tree is lost.
