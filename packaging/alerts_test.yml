# promtool test rules: each rule is silent for the instance "well", and fires for "ill".
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="lrcfs",instance="well"}', values: 1x180}
      - {series: 'up{job="lrcfs",instance="ill"}', values: 0x180}
      - {series: 'lrcfs_state{state="read-only",instance="well"}', values: 0x180}
      - {series: 'lrcfs_state{state="read-only",instance="ill"}', values: 1x180}
      - {series: 'lrcfs_lost_segments{instance="well"}', values: 0x180}
      - {series: 'lrcfs_lost_segments{instance="ill"}', values: 1x180}
      - {series: 'lrcfs_can_lose_nodes{instance="well"}', values: 1x180}
      - {series: 'lrcfs_can_lose_nodes{instance="ill"}', values: 0x180}
      - {series: 'lrcfs_node_faults_total{kind="lying",node="3",instance="well"}', values: 0x180}
      - {series: 'lrcfs_node_faults_total{kind="lying",node="3",instance="ill"}', values: 0x10 1x169}
      - {series: 'lrcfs_node_faults_total{kind="lost",node="3",instance="well"}', values: 0x180}
      - {series: 'lrcfs_node_faults_total{kind="lost",node="3",instance="ill"}', values: 0x10 1x169}
      - {series: 'lrcfs_node_state{state="offline",node="3",instance="well"}', values: 0x175 1x4}
      - {series: 'lrcfs_node_state{state="offline",node="3",instance="ill"}', values: 1x180}
      - {series: 'lrcfs_node_call_seconds_sum{node="3",instance="well"}', values: 0+1x180}
      - {series: 'lrcfs_node_call_seconds_sum{node="3",instance="ill"}', values: 0+60x180}
      - {series: 'lrcfs_node_call_seconds_count{node="3",instance="well"}', values: 0+10x180}
      - {series: 'lrcfs_node_call_seconds_count{node="3",instance="ill"}', values: 0+10x180}
      - {series: 'lrcfs_free_bytes{instance="well"}', values: 11x180}
      - {series: 'lrcfs_free_bytes{instance="ill"}', values: 9x180}
      - {series: 'lrcfs_size_bytes{instance="well"}', values: 100x180}
      - {series: 'lrcfs_size_bytes{instance="ill"}', values: 100x180}
      - {series: 'lrcfs_node_scrubbed_timestamp_seconds{node="3",instance="well"}', values: 1x180}
      - {series: 'lrcfs_node_scrubbed_timestamp_seconds{node="3",instance="ill"}', values: 1x180}
      - {series: 'lrcfs_scrub_interval_seconds{instance="well"}', values: 0x180}
      - {series: 'lrcfs_scrub_interval_seconds{instance="ill"}', values: 3600x180}
      - {series: 'lrcfs_node_backlog_bytes{node="3",instance="well"}', values: 900-1x180}
      - {series: 'lrcfs_node_backlog_bytes{node="3",instance="ill"}', values: 900x180}
    promql_expr_test:
      - expr: count by (instance) (count by (alertname, instance) (ALERTS{alertstate="firing"}))
        eval_time: 3h
        exp_samples:
          - {labels: '{instance="ill"}', value: 11}
