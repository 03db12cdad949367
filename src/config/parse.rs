//! From a config's text to its values, with the line of every mistake.

use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use toml_edit::{Document, Item};

use super::protection::Protection;
use super::values::Config;
use super::{path, size, snapshots};
use crate::failure::{Failure, Result};
use crate::printable::show;

const KEYS: [&str; 14] = [
    "pool",
    "drives",
    "cache_drives",
    "tolerate",
    "code",
    "hook",
    "log",
    "encrypted",
    "key_file",
    "key_command",
    "read_cache",
    "node_cache",
    "drive_timeout",
    "snapshots",
];

pub fn parse(text: &str, file: &Path) -> Result<Config> {
    let mistake = |span: Option<Range<usize>>, what: &str| {
        let before = text.bytes().take(span.map_or(0, |span| span.start));
        let line = 1 + before.filter(|&byte| byte == b'\n').count();
        Failure::usage(format!("{}, line {line}: {what}", show(file)))
    };
    let document = Document::parse(text).map_err(|error| {
        let what = pasted(text, error.span()).unwrap_or(error.message());
        mistake(error.span(), what)
    })?;

    let mut config = Config { file: file.to_owned(), ..Config::default() };
    for (key, item) in document.iter() {
        let span = document.key(key).and_then(|key| key.span());
        let Some(table) = item.as_table_like().filter(|_| key == "snapshots") else {
            set(&mut config, key, item).map_err(|what| mistake(span, &what))?;
            continue;
        };

        for (key, item) in table.iter() {
            let span = table.key(key).and_then(|key| key.span());
            let set =
                config.snapshots.set(key, item).unwrap_or_else(|| Err(unknown_in_snapshots(key)));
            set.map_err(|what| mistake(span, &what))?;
        }
    }

    if config.drives.is_empty() {
        return Err(Failure::usage(format!("{} lists no drives", show(file)))
            .and(r#"Add a line such as: drives = ["/mnt/a", "/mnt/b", "/mnt/c"]"#));
    }
    Ok(config)
}

/// A better message for a syntax error that comes from pasting text off a web page.
fn pasted(text: &str, span: Option<Range<usize>>) -> Option<&'static str> {
    let span = span?;
    let before = text.get(..span.start).and_then(|before| before.rsplit('\n').next());
    if before.is_some_and(|line| line.starts_with("```")) {
        return Some("there are backquotes, as around a pasted block of code; delete this line");
    }

    let mut near = text.char_indices().filter(|(at, _)| (span.start..=span.end).contains(at));
    near.find_map(|(_, character)| match character {
        '\u{a0}' => Some("there is a no-break space; type a plain space"),
        '“' | '”' | '‘' | '’' => Some("there is a curly quote; type a straight one"),
        _ => None,
    })
}

fn set(config: &mut Config, key: &str, item: &Item) -> Result<(), String> {
    let must_be = |what: &str| format!("`{key}` must be {what}");
    let string = || item.as_str().ok_or_else(|| must_be("text in quotes"));
    let number = || item.as_integer().and_then(|n| usize::try_from(n).ok());
    let cache = || {
        let bytes = item.as_str().and_then(size::parse).or_else(number);
        bytes
            .filter(|&bytes| bytes >= 1 << 20)
            .ok_or_else(|| must_be(r#"a size of at least 1 MiB, such as "512M""#))
    };

    match key {
        "pool" => {
            let id =
                string()?.parse().map_err(|_| must_be("the 32 hex digits that `init` wrote"))?;
            config.pool = Some(id);
        }
        "drives" | "cache_drives" => {
            let not_a_list = || must_be(r#"a list of paths, such as ["/mnt/a", "/mnt/b"]"#);
            for value in item.as_array().ok_or_else(not_a_list)? {
                let drive = path::written_in(&config.file, value.as_str().ok_or_else(not_a_list)?)?;
                if config.directories().contains(&drive) {
                    return Err(format!("the drive {} is listed twice", show(&drive)));
                }
                let list =
                    if key == "drives" { &mut config.drives } else { &mut config.cache_drives };
                list.push(drive);
            }
        }
        "tolerate" => {
            let drives =
                number().ok_or_else(|| must_be("a number of drives without quotes, such as 2"))?;
            protect(config, Protection::Tolerate(drives))?;
        }
        "code" => {
            let mut spec = string()?.to_owned();
            if Protection::names_a_file(&spec) {
                spec = path::written_in(&config.file, &spec)?.to_string_lossy().into_owned();
            }
            protect(config, Protection::Code(spec))?;
        }
        "hook" => config.hook = Some(string()?.to_owned()),
        "log" if string()?.trim().eq_ignore_ascii_case("syslog") => config.log = None,
        "log" => config.log = Some(path::written_in(&config.file, string()?)?),
        "encrypted" => {
            config.key.is_encrypted =
                item.as_bool().ok_or_else(|| must_be("true or false, without quotes"))?;
        }
        "key_file" | "key_command" if config.key.has_source() => {
            return Err("give `key_file` or `key_command`, not both".into());
        }
        "key_file" => config.key.file = Some(path::written_in(&config.file, string()?)?),
        "key_command" => config.key.command = Some(string()?.to_owned()),
        "read_cache" => config.read_cache = Some(cache()?),
        "node_cache" => config.node_cache = Some(cache()?),
        "drive_timeout" => {
            let seconds = number().filter(|seconds| (1..=3600).contains(seconds));
            let seconds = seconds
                .ok_or_else(|| must_be("a number of seconds from 1 to 3600, without quotes"))?;
            config.drive_timeout = Some(Duration::from_secs(seconds as u64));
        }
        "snapshots" => {
            return Err(must_be("a table: `[snapshots]`, and below it keys such as `daily = 7`"));
        }
        _ if snapshots::KEYS.contains(&key) => {
            return Err(format!("`{key}` belongs below `[snapshots]`"));
        }
        _ => return Err(unknown(key, &KEYS)),
    }
    Ok(())
}

/// `tolerate` and `code` exclude each other, unless the code is the `auto` that `tolerate` means.
fn protect(config: &mut Config, new: Protection) -> Result<(), String> {
    match &config.protection {
        Some(_) if new.is_bare_auto() => {}
        Some(old) if !old.is_bare_auto() => {
            return Err("give `tolerate` or `code`, not both: a code has its own tolerance".into());
        }
        _ => config.protection = Some(new),
    }
    Ok(())
}

fn unknown_in_snapshots(typed: &str) -> String {
    match KEYS.contains(&typed) {
        true => format!("`{typed}` belongs above `[snapshots]`"),
        false => unknown(typed, &snapshots::KEYS),
    }
}

fn unknown(typed: &str, keys: &[&str]) -> String {
    let likeness = |key: &str| strsim::jaro_winkler(&typed.to_lowercase(), key);
    let best = keys.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    format!("unknown key `{}`; did you mean `{}`?", show(typed), best.expect("there are keys"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with(lines: &str) -> Result<Config> {
        parse(&format!("drives = ['a', 'b']\n\n{lines}\n"), Path::new("/etc/p/p.toml"))
    }

    #[test]
    fn mistakes_get_their_line_and_cause() {
        for (lines, expected) in [
            ("tolerance = 2", "line 3: unknown key `tolerance`; did you mean `tolerate`?"),
            ("Read-Cache = 2", "did you mean `read_cache`?"),
            ("[drive]", "line 3: unknown key `drive`; did you mean `drives`?"),
            ("tolerate = -1", "line 3: `tolerate` must be a number"),
            ("tolerate = 1\ncode = 'any2'", "line 4: give `tolerate` or `code`"),
            ("read_cache = 512", "at least 1 MiB"),
            ("drive_timeout = 0", "from 1 to 3600"),
            ("[snapshots]\ndayly = 7", "line 4: unknown key `dayly`; did you mean `daily`?"),
            ("[snapshots]\n\nhourly = -1", "line 5: `hourly` must be a number"),
            ("snapshots = { weekly = 10001 }", "from 0 to 10000"),
            ("snapshots.browse = 'no'", "line 3: `browse` must be true or false"),
            ("[snapshots]\ntolerate = 1", "line 4: `tolerate` belongs above `[snapshots]`"),
            ("daily = 7", "`daily` belongs below `[snapshots]`"),
            ("snapshots = true", "`snapshots` must be a table"),
            ("pool = 'abc'", "32 hex digits"),
            ("log = 3", "`log` must be text"),
            ("\nhook = 'open", "line 4: "),
            ("tolerate =\u{a0}1", "line 3: there is a no-break space"),
            ("tolerate\u{a0}= 1", "line 3: there is a no-break space"),
            ("```", "line 3: there are backquotes"),
            ("```toml", "line 3: there are backquotes"),
            ("tolerate = '2'", "without quotes"),
            ("log = “file”", "line 3: there is a curly quote"),
        ] {
            let message = with(lines).err().unwrap().message;
            assert!(message.contains(expected), "{message}");
        }
    }

    #[test]
    fn a_drive_listed_twice_is_refused() {
        let failure = parse("drives = ['a', './a/']", Path::new("/p.toml")).err().unwrap();
        assert!(failure.message.ends_with("the drive /a is listed twice"));
    }

    #[test]
    fn values_reach_the_store_and_paths_start_at_the_file() {
        let config = with("read_cache = '2G'\nnode_cache = 1048576\ndrive_timeout = 3\ncode = 'x.toml'\nlog = 'log'").unwrap();
        let tuning = config.tuning();
        assert_eq!((tuning.read_cache, tuning.node_cache), (2 << 30, 1 << 20));
        assert_eq!(tuning.timeout, Duration::from_secs(3));
        assert_eq!(config.protection, Some(Protection::Code("/etc/p/x.toml".into())));
        assert_eq!(config.log.unwrap(), Path::new("/etc/p/log"));
    }

    #[test]
    fn snapshots_are_browsable_and_unscheduled_unless_their_table_says_otherwise() {
        assert_eq!(with("").unwrap().snapshots, Default::default());
        let settings =
            with("[snapshots]\nhourly = 1\ndaily = 2\nweekly = 3\nmonthly = 4\nbrowse = false");
        let schedule = snapshots::Schedule { hourly: 1, daily: 2, weekly: 3, monthly: 4 };
        assert_eq!(
            settings.unwrap().snapshots,
            snapshots::SnapshotSettings { schedule, is_hidden: true }
        );
    }

    #[test]
    fn syslog_is_never_taken_for_the_name_of_a_file() {
        for line in ["log = 'syslog'", "log = 'Syslog'", "log = 'syslog '"] {
            assert_eq!(with(line).unwrap().log, None, "{line}");
        }
    }

    #[test]
    fn auto_may_stand_beside_tolerate() {
        for lines in ["code = 'auto'\ntolerate = 1", "tolerate = 1\ncode = 'auto'"] {
            assert_eq!(with(lines).unwrap().protection, Some(Protection::Tolerate(1)));
        }
    }
}
