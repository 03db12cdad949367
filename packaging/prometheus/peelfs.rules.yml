# Alerts on the metrics of `peelfs status --prometheus`, as node_exporter's textfile collector serves them.
# docs/boot.md says how to set that up.

groups:
  - name: peelfs
    rules:
      - alert: PeelfsUnavailable
        expr: peelfs_state{state="unavailable"} == 1
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: Some data of the pool {{ $labels.pool }} on {{ $labels.instance }} cannot be read.
          description: Run `peelfs status`, and bring back the drives that it lists as away.

      - alert: PeelfsDamaged
        expr: peelfs_damaged == 1
        labels:
          severity: critical
        annotations:
          summary: Some data of the pool {{ $labels.pool }} on {{ $labels.instance }} is beyond repair.
          description: Run `peelfs scrub` to list the files, and restore them from a backup.

      - alert: PeelfsDegraded
        expr: peelfs_state{state="degraded"} == 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: The pool {{ $labels.pool }} on {{ $labels.instance }} is degraded.
          description: Run `peelfs status`, which says what to type next.

      # A pool that was made to tolerate no loss never has a margin.
      - alert: PeelfsNoMargin
        expr: >-
          peelfs_margin == 0 and peelfs_tolerance > 0
          and ignoring (state) peelfs_state{state="degraded"} == 1
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: The pool {{ $labels.pool }} on {{ $labels.instance }} cannot lose another drive.
          description: Run `peelfs status`, and bring back or replace the drives that it lists as away.

      # The counts last across restarts, so only a rise is news.
      - alert: PeelfsDriveErrors
        expr: >-
          increase(peelfs_drive_read_errors_total[1h]) > 0
          or increase(peelfs_drive_write_errors_total[1h]) > 0
          or increase(peelfs_drive_checksum_errors_total[1h]) > 0
        labels:
          severity: warning
        annotations:
          summary: The drive {{ $labels.path }} on {{ $labels.instance }} gave errors in the last hour.
          description: Check its disk and cable, and run `peelfs scrub`. If the errors go on, replace it.

      - alert: PeelfsNearlyFull
        expr: peelfs_available_bytes / peelfs_size_bytes < 0.1
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: The pool {{ $labels.pool }} on {{ $labels.instance }} has {{ $value | humanizePercentage }} of its space left.
          description: Delete files or snapshots, or run `peelfs drive add`.

      - alert: PeelfsNotMounted
        expr: peelfs_mounted == 0
        for: 10m
        labels:
          severity: critical
        annotations:
          summary: The pool {{ $labels.pool }} on {{ $labels.instance }} is not mounted.
          description: Run `systemctl --failed` and `peelfs status` to see why.

      - alert: PeelfsScrubOverdue
        expr: peelfs_scrub_overdue == 1
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: The pool {{ $labels.pool }} on {{ $labels.instance }} is overdue for a scrub.
          description: Run `peelfs scrub`, and enable peelfs-scrub@NAME.timer.

      - alert: PeelfsScrubRepaired
        expr: peelfs_last_scrub_repaired_bytes > 0 and time() - peelfs_last_scrub_timestamp_seconds < 86400
        labels:
          severity: warning
        annotations:
          summary: A scrub of the pool {{ $labels.pool }} on {{ $labels.instance }} had to repair data.
          description: Run `peelfs status` to see which drive has errors.

      # The collector goes on serving a file that nothing updates, so the other alerts would stay quiet.
      - alert: PeelfsMetricsStale
        expr: time() - node_textfile_mtime_seconds{file=~"(.*/)?peelfs[^/]*\\.prom"} > 900
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: The file {{ $labels.file }} on {{ $labels.instance }} is no longer updated.
          description: Check the job that runs `peelfs status --prometheus`.

      # The first half notices one pool among several, and the second a setup that has never worked.
      - alert: PeelfsMetricsAbsent
        expr: (last_over_time(peelfs_mounted[1d]) unless peelfs_mounted) or absent(last_over_time(peelfs_mounted[1d]))
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: No metrics arrive from {{ if $labels.pool }}the pool {{ $labels.pool }} on {{ $labels.instance }}{{ else }}any peelfs pool{{ end }}.
          description: Check node_exporter, and the job that runs `peelfs status --prometheus`.
