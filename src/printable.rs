//! File names are raw bytes; what we print, log or put into JSON is text.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

/// Valid UTF-8 for JSON, which escapes control characters itself. Other bytes become `\xNN`.
pub fn text(name: impl AsRef<OsStr>) -> String {
    let mut out = String::new();
    for chunk in name.as_ref().as_bytes().utf8_chunks() {
        out += chunk.valid();
        out.extend(chunk.invalid().iter().map(|byte| format!("\\x{byte:02x}")));
    }
    out
}

/// One line that cannot steer a terminal or forge a log entry.
pub fn show(name: impl AsRef<OsStr>) -> String {
    let mut out = String::new();
    for c in text(name).chars() {
        let reorders = matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if c.is_control() || reorders {
            out.extend(c.escape_default());
        } else {
            out.push(c);
        }
    }
    out
}

/// One shell word, for commands that we suggest.
pub fn word(name: impl AsRef<OsStr>) -> String {
    let name = show(name);
    let plain = |c: char| c.is_alphanumeric() || "/._-+=:,@".contains(c);
    if !name.is_empty() && name.chars().all(plain) {
        name
    } else {
        format!("'{}'", name.replace('\'', r"'\''"))
    }
}

/// "1 drive", "2 drives".
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn raw_bytes_and_controls_are_escaped() {
        let name = OsStr::from_bytes(b"caf\xc3\xa9 \xff\n\x1b[2J");
        assert_eq!(text(name), "café \\xff\n\x1b[2J");
        assert_eq!(show(name), r"café \xff\n\u{1b}[2J");
    }

    #[test]
    fn suggested_paths_can_be_pasted_into_a_shell() {
        assert_eq!(word("/mnt/a-1"), "/mnt/a-1");
        assert_eq!(word("/mnt/it's $HOME"), r"'/mnt/it'\''s $HOME'");
    }
}
