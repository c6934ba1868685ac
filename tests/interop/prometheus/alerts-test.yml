# Each example rule fires on the trouble that it names, and none on a sound server.
rule_files: [../../../contrib/prometheus/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="mbcast",instance="bad"}', values: 0x30}
      - {series: 'up{job="mbcast",instance="good"}', values: 1x30}
      - {series: 'mbcast_ready{instance="bad"}', values: 0x30}
      - {series: 'mbcast_ready{instance="good"}', values: 1x30}
      - {series: 'mbcast_start_time_seconds{instance="bad"}', values: 0+60x30}
      - {series: 'mbcast_start_time_seconds{instance="good"}', values: 5x20 9x10}
      - {series: 'mbcast_gcs_diameter_peers{job="bad"}', values: 0x30}
      - {series: 'mbcast_gcs_diameter_peers{job="good"}', values: 1x30}
      - {series: 'mbcast_mcdata_faults_total{instance="bad",reason="storage"}', values: 0+1x30}
      - {series: 'mbcast_mcdata_faults_total{instance="good",reason="storage"}', values: 3x30}
      - {series: 'mbcast_mcdata_abandoned_total{instance="bad",reason="expired"}', values: 0+1x30}
      - {series: 'mbcast_mcdata_abandoned_total{instance="good",reason="not_a_member"}', values: 0+1x30}
      - {series: 'mbcast_mcdata_pending_deliveries{instance="bad"}', values: 20000+100x30}
      - {series: 'mbcast_mcdata_pending_deliveries{instance="good"}', values: 20000-100x30}
      - {series: 'mbcast_engine_sent_packets_total{instance="bad"}', values: 0+10000x30}
      - {series: 'mbcast_engine_sent_packets_total{instance="good"}', values: 0+10000x30}
      - {series: 'mbcast_engine_dropped_packets_total{instance="bad",reason="overflow"}', values: 0+11x30}
      - {series: 'mbcast_engine_dropped_packets_total{instance="good",reason="overflow"}', values: 0+9x30}
      - {series: 'mbcast_engine_fanout_latency_seconds_bucket{instance="bad",le="0.05"}', values: 0+90x30}
      - {series: 'mbcast_engine_fanout_latency_seconds_bucket{instance="bad",le="0.5"}', values: 0+100x30}
      - {series: 'mbcast_engine_fanout_latency_seconds_bucket{instance="bad",le="+Inf"}', values: 0+100x30}
      - {series: 'mbcast_engine_fanout_latency_seconds_bucket{instance="good",le="0.05"}', values: 0+100x30}
      - {series: 'mbcast_engine_fanout_latency_seconds_bucket{instance="good",le="+Inf"}', values: 0+100x30}
    promql_expr_test:
      - expr: count(ALERTS{alertstate="firing",instance="bad"} or ALERTS{alertstate="firing",job="bad"})
        eval_time: 30m
        exp_samples: [{labels: '{}', value: 9}]
      - expr: ALERTS{instance="good"} or ALERTS{job="good"}
        eval_time: 30m
        exp_samples: []
