# Prometheus alert rules for lrcfs. Name this file under rule_files, and call the job lrcfs.
groups:
  - name: lrcfs
    rules:
      - alert: LrcfsDown
        expr: up{job="lrcfs"} == 0
        for: 10m
        labels: {severity: critical}
        annotations: {summary: "The volume is not mounted, or does not answer."}
      - alert: LrcfsWritesStopped
        expr: lrcfs_state{state=~"read-only|unavailable"} == 1
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "The volume is {{ $labels.state }}; lrcfs status says why."}
      - alert: LrcfsDataLost
        expr: lrcfs_lost_segments > 0
        labels: {severity: critical}
        annotations: {summary: "Some stripes are beyond repair; lrcfs scrub names the files."}
      - alert: LrcfsSafetyZero
        expr: lrcfs_can_lose_nodes == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "The next loss of a node can cost files."}
      - alert: LrcfsNodeLying
        expr: increase(lrcfs_node_faults_total{kind="lying"}[1d]) > 0
        labels: {severity: critical}
        annotations: {summary: "Node {{ $labels.node }} has lied; treat it as exposed."}
      - alert: LrcfsNodeUnwell
        expr: lrcfs_node_state{state=~"missing|offline|damaged|full"} == 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Node {{ $labels.node }} is {{ $labels.state }}."}
      # The volume mends these by itself, and so would hide a dying disk.
      - alert: LrcfsNodeFaults
        expr: increase(lrcfs_node_faults_total{kind=~"lost|damaged"}[1d]) > 0
        labels: {severity: warning}
        annotations: {summary: "Node {{ $labels.node }} was {{ $labels.kind }} within the last day."}
      - alert: LrcfsRepairStuck
        expr: lrcfs_node_backlog_bytes > 0 and delta(lrcfs_node_backlog_bytes[1h]) >= 0
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "Node {{ $labels.node }} is not catching up; lrcfs status says why."}
      - alert: LrcfsNodeSlow
        expr: rate(lrcfs_node_call_seconds_sum[15m]) / rate(lrcfs_node_call_seconds_count[15m]) > 5
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "Node {{ $labels.node }} takes over 5 seconds to answer."}
      - alert: LrcfsNearlyFull
        expr: lrcfs_free_bytes / lrcfs_size_bytes < 0.1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Less than a tenth of the volume is free."}
      - alert: LrcfsScrubOverdue
        expr: >
          time() - min without (node) (lrcfs_node_scrubbed_timestamp_seconds)
          > 1.5 * (lrcfs_scrub_interval_seconds > 0)
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "The scrub is overdue."}
