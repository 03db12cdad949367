# Tests of the alert rules: promtool test rules peelfs.test.yml
# Each looks at every alert that fires, so one that fires without cause fails it too.

rule_files: [peelfs.rules.yml]

tests:
  - name: a healthy pool with old errors and an old repair raises nothing
    interval: 1m
    input_series:
      - { series: 'peelfs_state{pool="a",state="healthy"}', values: 1x120 }
      - { series: 'peelfs_state{pool="a",state="degraded"}', values: 0x120 }
      - { series: 'peelfs_state{pool="a",state="unavailable"}', values: 0x120 }
      - { series: 'peelfs_mounted{pool="a"}', values: 1x120 }
      - { series: 'peelfs_damaged{pool="a"}', values: 0x120 }
      - { series: 'peelfs_margin{pool="a"}', values: 2x120 }
      - { series: 'peelfs_tolerance{pool="a"}', values: 2x120 }
      - { series: 'peelfs_size_bytes{pool="a"}', values: 100x120 }
      - { series: 'peelfs_available_bytes{pool="a"}', values: 10x120 }
      - { series: 'peelfs_scrub_overdue{pool="a"}', values: 0x120 }
      - { series: 'peelfs_last_scrub_repaired_bytes{pool="a"}', values: 4096x120 }
      - { series: 'peelfs_last_scrub_timestamp_seconds{pool="a"}', values: -86400x120 }
      - { series: 'peelfs_drive_read_errors_total{pool="a",path="/d"}', values: 7x120 }
      - { series: 'node_textfile_mtime_seconds{file="/t/peelfs.prom"}', values: 0+60x120 }
      - { series: 'node_textfile_mtime_seconds{file="/t/other.prom"}', values: 0x120 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 2h, exp_samples: [] }

  - name: a degraded pool is reported, and sooner if it has lost its last margin
    interval: 1m
    input_series:
      - { series: 'peelfs_mounted{pool="a"}', values: 1x180 }
      - { series: 'peelfs_state{pool="a",state="degraded"}', values: 1x30 0x30 }
      - { series: 'peelfs_margin{pool="a"}', values: 0x30 1x30 }
      - { series: 'peelfs_tolerance{pool="a"}', values: 1x60 }
      - { series: 'peelfs_state{pool="b",state="degraded"}', values: 1x30 0x30 }
      - { series: 'peelfs_margin{pool="b"}', values: 1x60 }
      - { series: 'peelfs_tolerance{pool="b"}', values: 2x60 }
      - { series: 'peelfs_state{pool="c",state="degraded"}', values: 1x30 0x30 }
      - { series: 'peelfs_margin{pool="c"}', values: 0x60 }
      - { series: 'peelfs_tolerance{pool="c"}', values: 0x60 }
    promql_expr_test:
      - expr: &firing count by (alertname, pool, path, file) (ALERTS{alertstate="firing"})
        eval_time: 4m
        exp_samples: []
      - expr: *firing
        eval_time: 10m
        exp_samples:
          - { labels: '{alertname="PeelfsNoMargin",pool="a"}', value: 1 }
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="PeelfsNoMargin",pool="a"}', value: 1 }
          - { labels: '{alertname="PeelfsDegraded",pool="a"}', value: 1 }
          - { labels: '{alertname="PeelfsDegraded",pool="b"}', value: 1 }
          - { labels: '{alertname="PeelfsDegraded",pool="c"}', value: 1 }
      - { expr: *firing, eval_time: 35m, exp_samples: [] }

  - name: unavailable and damaged data are reported
    interval: 1m
    input_series:
      - { series: 'peelfs_mounted{pool="a"}', values: 1x180 }
      - { series: 'peelfs_state{pool="a",state="unavailable"}', values: 1x10 }
      - { series: 'peelfs_damaged{pool="a"}', values: 0x4 1x5 }
    promql_expr_test:
      - { expr: *firing, eval_time: 1m, exp_samples: [] }
      - expr: *firing
        eval_time: 3m
        exp_samples:
          - { labels: '{alertname="PeelfsUnavailable",pool="a"}', value: 1 }
      - expr: *firing
        eval_time: 5m
        exp_samples:
          - { labels: '{alertname="PeelfsUnavailable",pool="a"}', value: 1 }
          - { labels: '{alertname="PeelfsDamaged",pool="a"}', value: 1 }

  - name: each kind of error is reported for an hour, but clearing the counts is not
    interval: 1m
    input_series:
      - { series: 'peelfs_mounted{pool="a"}', values: 1x180 }
      - { series: 'peelfs_drive_read_errors_total{pool="a",path="/r"}', values: 3x10 4x100 }
      - { series: 'peelfs_drive_write_errors_total{pool="a",path="/w"}', values: 0x10 1x100 }
      - { series: 'peelfs_drive_checksum_errors_total{pool="a",path="/c"}', values: 0x10 9x100 }
      - { series: 'peelfs_drive_read_errors_total{pool="a",path="/cleared"}', values: 5x10 0x100 }
    promql_expr_test:
      - { expr: *firing, eval_time: 10m, exp_samples: [] }
      - expr: *firing
        eval_time: 12m
        exp_samples:
          - { labels: '{alertname="PeelfsDriveErrors",pool="a",path="/r"}', value: 1 }
          - { labels: '{alertname="PeelfsDriveErrors",pool="a",path="/w"}', value: 1 }
          - { labels: '{alertname="PeelfsDriveErrors",pool="a",path="/c"}', value: 1 }
      - { expr: *firing, eval_time: 80m, exp_samples: [] }

  - name: a nearly full pool is reported, but not one whose size is nothing
    interval: 1m
    input_series:
      - { series: 'peelfs_mounted{pool="a"}', values: 1x180 }
      - { series: 'peelfs_size_bytes{pool="a"}', values: 100x60 }
      - { series: 'peelfs_available_bytes{pool="a"}', values: 9x60 }
      - { series: 'peelfs_size_bytes{pool="b"}', values: 0x60 }
      - { series: 'peelfs_available_bytes{pool="b"}', values: 0x60 }
    promql_expr_test:
      - { expr: *firing, eval_time: 29m, exp_samples: [] }
      - expr: *firing
        eval_time: 31m
        exp_samples:
          - { labels: '{alertname="PeelfsNearlyFull",pool="a"}', value: 1 }

  - name: a pool that stays unmounted is reported, but a restart is not
    interval: 1m
    input_series:
      - { series: 'peelfs_mounted{pool="a"}', values: 0x5 1x4 0x20 }
    promql_expr_test:
      - { expr: *firing, eval_time: 5m, exp_samples: [] }
      - { expr: *firing, eval_time: 15m, exp_samples: [] }
      - expr: *firing
        eval_time: 22m
        exp_samples:
          - { labels: '{alertname="PeelfsNotMounted",pool="a"}', value: 1 }

  - name: an overdue scrub is reported, and then what it repaired
    interval: 1m
    input_series:
      - { series: 'peelfs_mounted{pool="a"}', values: 1x180 }
      - { series: 'peelfs_scrub_overdue{pool="a"}', values: 1x70 0x20 }
      - { series: 'peelfs_last_scrub_repaired_bytes{pool="a"}', values: 0x70 4096x20 }
      - { series: 'peelfs_last_scrub_timestamp_seconds{pool="a"}', values: 0x70 4260x20 }
    promql_expr_test:
      - { expr: *firing, eval_time: 30m, exp_samples: [] }
      - expr: *firing
        eval_time: 65m
        exp_samples:
          - { labels: '{alertname="PeelfsScrubOverdue",pool="a"}', value: 1 }
      - expr: *firing
        eval_time: 75m
        exp_samples:
          - { labels: '{alertname="PeelfsScrubRepaired",pool="a"}', value: 1 }

  - name: a file that is no longer updated is reported, with its folder or without
    interval: 1m
    input_series:
      - { series: 'peelfs_mounted{pool="a"}', values: 1x180 }
      - { series: 'node_textfile_mtime_seconds{file="/t/peelfs-a.prom"}', values: 0x60 }
      - { series: 'node_textfile_mtime_seconds{file="peelfs.prom"}', values: 0x60 }
    promql_expr_test:
      - { expr: *firing, eval_time: 15m, exp_samples: [] }
      - expr: *firing
        eval_time: 25m
        exp_samples:
          - { labels: '{alertname="PeelfsMetricsStale",file="/t/peelfs-a.prom"}', value: 1 }
          - { labels: '{alertname="PeelfsMetricsStale",file="peelfs.prom"}', value: 1 }

  - name: a pool whose metrics stop is reported, though another's go on
    interval: 1m
    input_series:
      - { series: 'peelfs_mounted{pool="a"}', values: 1x10 stale }
      - { series: 'peelfs_mounted{pool="b"}', values: 1x60 }
    promql_expr_test:
      - { expr: *firing, eval_time: 20m, exp_samples: [] }
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - { labels: '{alertname="PeelfsMetricsAbsent",pool="a"}', value: 1 }

  - name: having no metrics at all is reported
    interval: 1m
    input_series:
      - { series: 'up', values: 1x60 }
    promql_expr_test:
      - { expr: *firing, eval_time: 10m, exp_samples: [] }
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="PeelfsMetricsAbsent"}', value: 1 }

  - name: an alert says which pool it is about, and what to do
    interval: 1m
    input_series:
      - { series: 'peelfs_size_bytes{pool="a",instance="nas"}', values: 100x60 }
      - { series: 'peelfs_available_bytes{pool="a",instance="nas"}', values: 5x60 }
    alert_rule_test:
      - alertname: PeelfsNearlyFull
        eval_time: 1h
        exp_alerts:
          - exp_labels: { severity: warning, pool: a, instance: nas }
            exp_annotations:
              summary: The pool a on nas has 5% of its space left.
              description: Delete files or snapshots, or run `peelfs drive add`.
