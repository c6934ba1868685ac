# Example alert rules. They expect the scrape job to be named `mbcast`; suit the thresholds to your load.
groups:
  - name: mbcast
    rules:
      - alert: MbcastDown
        expr: up{job="mbcast"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped: it is down, or the scrape's token has expired"
      - alert: MbcastNotReady
        expr: mbcast_ready == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is draining, or has lost its database"
      - alert: MbcastRestarting
        expr: changes(mbcast_start_time_seconds[15m]) > 2
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps restarting"
      - alert: MbcastBmscUnreachable
        expr: sum by (job) (mbcast_gcs_diameter_peers) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No MB2-C connection to the BM-SC, so all short data goes by unicast"
      - alert: MbcastFaults
        expr: increase(mbcast_mcdata_faults_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is working around failures: {{ $labels.reason }}"
      - alert: MbcastDeliveriesAbandoned
        expr: increase(mbcast_mcdata_abandoned_total{reason!="not_a_member"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has given up deliveries: {{ $labels.reason }}"
      - alert: MbcastBacklog
        expr: mbcast_mcdata_pending_deliveries > 10000 and deriv(mbcast_mcdata_pending_deliveries[10m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Deliveries are piling up on {{ $labels.instance }}"
      - alert: MbcastPacketsDropped
        expr: >-
          sum without (reason) (rate(mbcast_engine_dropped_packets_total{reason!="injected_loss"}[5m]))
          > 0.001 * rate(mbcast_engine_sent_packets_total[5m])
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} drops more than one packet in a thousand"
      - alert: MbcastFanOutSlow
        expr: histogram_quantile(0.99, rate(mbcast_engine_fanout_latency_seconds_bucket[5m])) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "On {{ $labels.instance }}, one message in a hundred takes over 100 ms to reach its bearer"
