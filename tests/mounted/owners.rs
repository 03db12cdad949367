//! Root works on an ordinary user's pool.
