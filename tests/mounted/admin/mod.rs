//! The commands of an ordinary day: looking at scrubs, holding jobs, and words from other tools.

mod jobs;
mod moving_in;
mod seeing;
mod words;
