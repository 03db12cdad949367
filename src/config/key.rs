//! What the config and the command line say of a pool's key. None of it is secret.

use std::path::PathBuf;

#[derive(Clone, Default)]
pub struct KeySettings {
    /// The drives cannot be trusted to say so, since whoever can write to them could deny it.
    pub is_encrypted: bool,
    /// The `--key-file` of the command line, which comes before the config's sources.
    pub given_file: Option<PathBuf>,
    pub file: Option<PathBuf>,
    /// A shell command that prints the key.
    pub command: Option<String>,
}

impl KeySettings {
    /// Whether anything here says that the pool is encrypted.
    pub fn is_expected(&self) -> bool {
        self.is_encrypted || self.given_file.is_some() || self.has_source()
    }

    /// Whether the config itself says where the key comes from.
    pub fn has_source(&self) -> bool {
        self.file.is_some() || self.command.is_some()
    }
}
