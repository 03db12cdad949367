//! What scrub and status say is so.
