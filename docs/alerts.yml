# Alert rules for Prometheus. Give each cluster a job of its own, with a name that starts with "ballast".
groups:
  - name: ballast-cluster
    rules:
      - alert: BallastScrapeFailing
        expr: up{job=~"ballast.*"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "Prometheus cannot reach {{ $labels.instance }}"
          description: "See whether the machine and its node are running, and read the node's log."
      - alert: BallastUnavailable
        expr: ballast_health{state="unavailable"} == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot serve some requests"
          description: "`ballast admin status` on that node gives the cause."
      - alert: BallastDegraded
        expr: max by (job) (ballast_health{state="degraded"}) == 1
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.job }} has been degraded for an hour"
          description: "`ballast admin status` gives the cause."
      # By a vote, because a node that is cut off takes every other for down.
      - alert: BallastNodeDown
        expr: avg by (job, node) (ballast_node_up) <= 0.5
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "Node {{ $labels.node }} of {{ $labels.job }} is down or cut off"
          description: "Bring it back. If it is gone for good, run `ballast admin node remove {{ $labels.node }}`."
      - alert: BallastClocksDiffer
        expr: max by (job) (abs(ballast_node_clock_offset_seconds)) > 2
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Clocks in {{ $labels.job }} differ by {{ $value | humanizeDuration }}"
          description: "`ballast admin status` names the node. Run NTP on it."
      - alert: BallastMetadataReplicaFailed
        expr: ballast_metadata_replicas_failed > 0
        labels: { severity: critical }
        annotations:
          summary: "Metadata replicas on {{ $labels.instance }} have stopped"
          description: "`ballast admin status` gives the cause. Check the device of its data directory."
      - alert: BallastMetadataLeaderless
        expr: ballast_metadata_replicas_leaderless > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Metadata replicas on {{ $labels.instance }} know no leader"
          description: "Their ranges have no majority. Bring the absent nodes back."

  - name: ballast-storage
    rules:
      - alert: BallastDiskDown
        expr: ballast_disk_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Disk {{ $labels.disk }} of node {{ $labels.node }} has failed or is missing"
          description: "Put in a blank disk, and run `ballast admin disk replace {{ $labels.disk }} PATH` on that node."
      - alert: BallastDiskNearlyFull
        expr: ballast_disk_used_bytes / ballast_disk_capacity_bytes > 0.9
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Disk {{ $labels.disk }} of node {{ $labels.node }} is {{ $value | humanizePercentage }} full"
          description: "Add a disk, or delete objects."
      - alert: BallastClusterFillingUp
        expr: |
          sum by (job) (ballast_disk_used_bytes) / sum by (job) (ballast_disk_capacity_bytes * ballast_disk_up) > 0.8
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.job }} is {{ $value | humanizePercentage }} full"
          description: "Add disks or nodes while there is still room to repair the loss of one."
      - alert: BallastDataDirectoryNearlyFull
        expr: ballast_data_directory_free_bytes / ballast_data_directory_size_bytes < 0.1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "The data directory of {{ $labels.instance }} has {{ $value | humanizePercentage }} free"
          description: "The node cannot write metadata once it is full. Make room on that file system."
      - alert: BallastDamageFound
        expr: increase(ballast_scrub_damaged_shards_total[1h]) + increase(ballast_damaged_reads_total[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has met missing or corrupt shards"
          description: "They are repaired by themselves. The log names the disk: replace one that keeps doing it."
      - alert: BallastRepairStuck
        expr: sum by (job) (ballast_repair_stuck_segments) > 0
        for: 30m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value }} segments in {{ $labels.job }} cannot be repaired"
          description: "`ballast admin repair status` and `ballast admin repair list` say why, and name the objects."
      - alert: BallastScrubOverdue
        expr: max by (job) (ballast_scrub_age_seconds) > 30 * 86400
        labels: { severity: warning }
        annotations:
          summary: "A scrub of {{ $labels.job }} last began {{ $value | humanizeDuration }} ago"
          description: "Raise the setting scrub_mib_per_second."
      - alert: BallastIlmFailing
        expr: ballast_ilm_failing == 1
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot place every object as the ILM policy asks"
          description: "Its log gives the cause: often a cloud pool that is out of reach, or a pool with too few disks."
      - alert: BallastReplicationLagging
        expr: max by (job, kind) (ballast_replication_lag_seconds) > 900
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.kind }} replication from {{ $labels.job }} is {{ $value | humanizeDuration }} behind"
          description: "`ballast admin replication status` names the bucket and its latest problem."
      - alert: BallastReplicationRefused
        expr: sum by (job, kind) (ballast_replication_failed_versions) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The far end has refused {{ $value }} versions from {{ $labels.job }}"
          description: "Mend what `ballast admin replication failures` shows, and then run `ballast admin replication retry`."

  - name: ballast-service
    rules:
      - alert: BallastRequestsFailing
        expr: |
          sum by (job) (rate(ballast_s3_errors_total{code=~"InternalError|ServiceUnavailable|SlowDown|InsufficientStorage"}[5m]))
            / sum by (job) (rate(ballast_s3_requests_total[5m])) > 0.01
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.job }} fails {{ $value | humanizePercentage }} of its requests"
          description: "See `ballast admin status`, and the lines that say \"a request failed\" in the nodes' logs."
      - alert: BallastDownloadsBreaking
        expr: increase(ballast_s3_broken_responses_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} began responses that it could not finish"
          description: "Its log says why, and `ballast admin repair list` names any object that cannot be read."
      - alert: BallastReadsSlow
        expr: |
          histogram_quantile(0.99,
            sum by (job, instance, le) (rate(ballast_s3_request_duration_seconds_bucket{operation="GetObject"}[5m]))) > 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "One GET in a hundred on {{ $labels.instance }} waits {{ $value | humanizeDuration }} for its first byte"
          description: "Look for a slow disk, a full network link or busy cores."
      - alert: BallastCertificateExpiring
        expr: ballast_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: { severity: warning }
        annotations:
          summary: "The certificate of {{ $labels.instance }} runs out in {{ $value | humanizeDuration }}"
          description: "Replace its files. The node needs no restart."
      - alert: BallastAuditLogDropping
        expr: increase(ballast_audit_dropped_records_total[15m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is leaving records out of its audit log ({{ $labels.stream }})"
          description: "Make room on the log's file system, or move it to a faster one with audit.directory."
      - alert: BallastOutOfDescriptors
        expr: ballast_process_open_fds / ballast_process_max_fds > 0.8
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} uses {{ $value | humanizePercentage }} of its file descriptors"
          description: "Raise LimitNOFILE, or lower http.max_connections."
      - alert: BallastRestarting
        expr: changes(ballast_process_start_time_seconds[30m]) > 2
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps restarting"
          description: "Read its log, and run `ballast doctor` there."
      - alert: BallastMetricsIncomplete
        expr: ballast_collector_up == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} leaves out its {{ $labels.collector }} metrics, so their alerts cannot fire"
          description: "Its log gives the cause."
