# Alert rules for Prometheus. The first expects the scrape job to be named millpond.
groups:
  - name: millpond
    rules:
      - alert: MillpondDown
        expr: up{job="millpond"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          description: If only the daemon is down, viewers play from the origin. Run `millpond check`, or read the console.

      - alert: MillpondReloadFailed
        expr: millpond_last_reload_successful == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refused its new configuration"
          description: It is running with the old one, and may not start again. The log names the mistake.

      - alert: MillpondDiskUnusable
        expr: millpond_disk_errors_total > 0 and ignoring (tier) millpond_cache_limit_bytes{tier="disk"} == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is running from RAM alone"
          description: It could not use its cache folder. `millpond check` says why.

      - alert: MillpondDiskErrors
        expr: increase(millpond_disk_errors_total[15m]) > 0
        for: 20m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps failing to write or read its cache"
          description: The disk is full or failing. Lower cache.disk, or replace the disk.

      - alert: MillpondQueueDrops
        expr: rate(millpond_queue_drops_total[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot keep up with the media that passes it"
          description: Titles are being cached with holes. The box needs more processor, or fewer viewers.

      - alert: MillpondSendingLate
        expr: >
          rate(millpond_send_lateness_seconds_bucket{le="0.1"}[5m])
          / ignoring (le) rate(millpond_send_lateness_seconds_count[5m]) < 0.99
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} sends more than 1% of cached media over 100 ms late"
          description: Viewers may see stalls. The processor or the disk is too slow for the load.

      - alert: MillpondHandoversFailing
        expr: >
          sum without (result) (increase(millpond_handovers_total{result!="matched"}[30m])) > 5
          and sum without (result) (increase(millpond_handovers_total{result!="matched"}[30m]))
          / sum without (result) (increase(millpond_handovers_total[30m])) > 0.2
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} fails more than a fifth of its handovers"
          description: An origin seeks badly, or its titles change. Find it in the log, and consider bypass = true for it.

      - alert: MillpondTurningViewersAway
        expr: rate(millpond_bypassed_total{reason=~"at_capacity|local_error|held_up"}[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} passes viewers to the origin because of {{ $labels.reason }}"
          description: They still play, and nothing is saved. The log has the cause.

      - alert: MillpondServingAlone
        expr: millpond_cluster_joined < millpond_cluster_configured
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is out of its cluster"
          description: Its viewers get from the origin what only siblings have. `millpond status` says why.
