//! Files that are written through `mmap`, or around the page cache.
