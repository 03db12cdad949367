//! Drives run out of room or inodes, and the daemon out of descriptors.
