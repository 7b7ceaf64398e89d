# Prometheus alert rules. Scrape each node's `metrics` address as the job `leap`.
groups:
  - name: leap
    rules:
      - alert: LeapNodeDown
        expr: up{job="leap"} == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "Leap on {{ $labels.instance }} does not answer" }
      - alert: LeapDriveFailed
        expr: leap_drive_state{state="failed"} == 1
        for: 30s
        labels: { severity: critical }
        annotations: { summary: "Drive {{ $labels.drive }} on {{ $labels.instance }} does not serve" }
      - alert: LeapStoreUnwell
        expr: leap_store_state{state=~"degraded|failed"} == 1
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "Store {{ $labels.store }} on {{ $labels.instance }} is {{ $labels.state }}" }
      - alert: LeapDriveErrors
        expr: increase(leap_drive_errors_total[5m]) > 0
        labels: { severity: warning }
        annotations: { summary: "Drive {{ $labels.drive }} on {{ $labels.instance }} has failed commands" }
      - alert: LeapPoolFilling
        expr: leap_store_used_bytes{type="pool"} / leap_store_size_bytes > 0.8
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "Pool {{ $labels.store }} on {{ $labels.instance }} is over 80% full" }
      - alert: LeapRuntimeRestarted
        expr: increase(leap_runtime_restarts_total[15m]) > 0
        labels: { severity: warning }
        annotations: { summary: "Leap's runtime on {{ $labels.instance }} died and was replaced" }
      - alert: LeapDriveSlow
        expr: histogram_quantile(0.99, rate(leap_drive_latency_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "Drive {{ $labels.drive }} on {{ $labels.instance }} has a p99 over 100 ms" }
