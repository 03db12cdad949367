//! The status in Prometheus's text format.

use std::collections::HashSet;

use crate::daemon::monitor::status::{CACHE_STATES, DRIVE_STATES, Drive, State, Status};

struct Metrics {
    text: String,
    pool: String,
}

impl Metrics {
    /// Each sample is its labels, from [`label`], and its value.
    fn family(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (String, u64)>) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.text += &format!("# HELP peelfs_{name} {help}\n# TYPE peelfs_{name} {kind}\n");

        // Prometheus rejects all metrics if one series repeats. That could happen only with an older
        // daemon, which gives no ids to tell two drives at one path apart.
        let mut seen = HashSet::new();
        for (labels, value) in samples.into_iter().filter(|sample| seen.insert(sample.0.clone())) {
            self.text += &format!("peelfs_{name}{{pool=\"{}\"{labels}}} {value}\n", self.pool);
        }
    }

    fn single(&mut self, name: &str, help: &str, value: u64) {
        self.family(name, help, [(String::new(), value)]);
    }
}

fn label(name: &str, value: &str) -> String {
    let mut text = format!(",{name}=\"");
    for c in value.chars() {
        match c {
            '\\' | '"' => text.extend(['\\', c]),
            '\n' => text += r"\n",
            // The format has no escape for these, so spell them out.
            _ if c.is_control() => text += &format!("\\{}", c.escape_default()),
            _ => text.push(c),
        }
    }
    text + "\""
}

/// The labels of a drive's series, with `more` after its path.
fn drive_labels(drive: &Drive, more: &str) -> String {
    let id = drive.id.as_ref().map(|id| label("id", id)).unwrap_or_default();
    label("path", &drive.path) + more + &id
}

pub fn render(status: &Status) -> String {
    let mut metrics = Metrics { text: String::new(), pool: status.pool.clone() };
    let states = [State::Healthy, State::Degraded, State::Unavailable];
    metrics.family(
        "state",
        "1 for the state that the pool is in.",
        states.map(|state| (label("state", state.name()), u64::from(state == status.state))),
    );
    metrics.single("margin", "How many more drives can be lost.", status.margin.into());
    metrics.single("tolerance", "The margin of the pool when healthy.", status.tolerate as u64);
    metrics.single("mounted", "1 if the pool is mounted.", status.mounted.into());
    metrics.single("damaged", "1 if data is known to be beyond repair.", status.damaged.into());
    if let Some(space) = &status.space {
        metrics.single("size_bytes", "Usable size.", space.total);
        metrics.single("available_bytes", "Usable space left.", space.available);
        if let Some(files) = space.files {
            metrics.single("files", "Files, directories and links.", files);
        }
    }
    if let Some(snapshots) = &status.snapshots {
        metrics.single("snapshots", "How many snapshots there are.", snapshots.count);
        metrics.single("snapshot_bytes", "File data that only snapshots hold.", snapshots.held);
    }
    if let Some(compression) = &status.compression {
        metrics.single(
            "data_stored_bytes",
            "What file data takes, before parity.",
            compression.stored,
        );
        if let Some(bytes) = compression.uncompressed {
            metrics.single(
                "data_uncompressed_bytes",
                "What it would take without compression.",
                bytes,
            );
        }
    }
    if !status.cache_drives.is_empty() {
        let samples = status.cache_drives.iter().flat_map(|cache| {
            let labels = |state| label("path", &cache.path) + &label("state", state);
            CACHE_STATES.map(|state| (labels(state), u64::from(state == cache.state)))
        });
        metrics.family("cache_drive_state", "1 for the state that a cache drive is in.", samples);
    }
    if let Some(scrub) = &status.last_scrub {
        metrics.single("last_scrub_timestamp_seconds", "When the last scrub ended.", scrub.ended);
    }
    let repaired = status.last_scrub.as_ref().map_or(0, |scrub| scrub.repaired);
    metrics.single("last_scrub_repaired_bytes", "What the last scrub repaired.", repaired);
    metrics.single("scrub_overdue", "1 if a scrub is overdue.", status.scrub_overdue.into());
    if let Some(job) = &status.job {
        metrics.family(
            "job_done_bytes",
            "Progress of the running job.",
            [(label("job_name", &job.name), job.done)],
        );
        metrics.family(
            "job_size_bytes",
            "Size of the running job.",
            [(label("job_name", &job.name), job.total)],
        );
    }

    let states = status.drives.iter().flat_map(|drive| {
        DRIVE_STATES.map(|state| {
            (drive_labels(drive, &label("state", state)), u64::from(state == drive.state))
        })
    });
    metrics.family("drive_state", "1 for the state that the drive is in.", states);
    let mut per_drive = |name, help, value: fn(&Drive) -> u64| {
        let samples = status.drives.iter().map(|drive| (drive_labels(drive, ""), value(drive)));
        metrics.family(name, help, samples);
    };
    per_drive("drive_size_bytes", "Size of the drive's filesystem.", |drive| drive.size);
    per_drive("drive_free_bytes", "Free space on it.", |drive| drive.free);
    per_drive("drive_used_bytes", "What the pool stores on it.", |drive| drive.used);
    per_drive("drive_behind_bytes", "What it has yet to heal.", |drive| drive.behind);
    per_drive("drive_read_errors_total", "Failed reads.", |drive| drive.read_errors);
    per_drive("drive_write_errors_total", "Failed writes.", |drive| drive.write_errors);
    per_drive("drive_checksum_errors_total", "Reads that gave wrong bytes.", |drive| {
        drive.checksum_errors
    });
    per_drive("drive_read_bytes_total", "Read since the pool was opened.", |drive| {
        drive.bytes_read
    });
    per_drive("drive_written_bytes_total", "Written since the pool was opened.", |drive| {
        drive.bytes_written
    });
    metrics.text
}

#[cfg(test)]
mod tests {
    use super::super::example::example;
    use super::*;

    #[test]
    fn samples_have_their_values_and_paths_stay_inside_their_quotes() {
        let text = render(&example());
        for expected in [
            r#"peelfs_margin{pool="ab"} 1"#,
            r#"peelfs_state{pool="ab",state="healthy"} 0"#,
            r#"peelfs_drive_state{pool="ab",path="/mnt/b \"\\\n",state="missing"} 1"#,
            "# TYPE peelfs_drive_checksum_errors_total counter",
            r#"peelfs_drive_checksum_errors_total{pool="ab",path="/mnt/é"} 2"#,
        ] {
            assert!(text.lines().any(|line| line == expected), "{expected}");
        }
        assert_eq!(label("path", "\r"), r#",path="\\r""#);
    }

    #[test]
    fn drives_at_one_path_repeat_no_series() {
        let mut status = example();
        status.drives[1].path = status.drives[0].path.clone();
        let sizes = |status: &Status| render(status).matches("peelfs_drive_size_bytes{").count();
        assert_eq!(sizes(&status), 1);

        status.drives[1].id = Some("cd".into());
        assert_eq!(sizes(&status), 2);
        assert!(render(&status).contains(r#"path="/mnt/é",state="missing",id="cd"} 1"#));
    }
}
