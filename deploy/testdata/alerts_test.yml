rule_files: [../monitoring/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'manx_ready{instance="a"}', values: 0x20}
      - {series: 'manx_ready{instance="b"}', values: 1x20}
      - {series: 'manx_requests_total{instance="a", kind="write", outcome="served"}', values: 0+90x20}
      - {series: 'manx_requests_total{instance="a", kind="write", outcome="unanswered"}', values: 0+10x20}
      - {series: 'manx_requests_total{instance="b", kind="write", outcome="rejected"}', values: 0+50x20}
      - {series: 'manx_replica_up{instance="a", replica="n1"}', values: 0x20}
      - {series: 'manx_replica_up{instance="b", replica="n1"}', values: 0x20}
      - {series: 'manx_replica_up{instance="a", replica="n2"}', values: 0x20}
      - {series: 'manx_replica_up{instance="b", replica="n2"}', values: 1x20}
      - {series: 'manx_replica_rate_limit_requests_per_second{instance="a", replica="n1"}', values: 40x20}
      - {series: 'manx_replica_rate_limit_requests_per_second{instance="a", replica="n2"}', values: +Inf +Inf +Inf +Inf +Inf +Inf +Inf +Inf +Inf +Inf +Inf +Inf +Inf +Inf +Inf +Inf}
      - {series: 'manx_cql_refusals_total{instance="a", reason="sessions"}', values: 0+1x20}
      - {series: 'manx_cql_refusals_total{instance="b", reason="malformed"}', values: 0+1x20}
      - {series: 'manx_etcd_refusals_total{instance="b", reason="login"}', values: 0+1x20}
      - {series: 'manx_etcd_refusals_total{instance="c", reason="calls"}', values: 0+1x20}
      - {series: 'manx_memory_refusals_total{instance="a"}', values: 0+1x20}
      - {series: 'manx_memory_evictions_total{instance="a"}', values: 0x20}
      - {series: 'manx_memory_refusals_total{instance="b"}', values: 5x20}
      - {series: 'manx_memory_evictions_total{instance="b"}', values: 0x20}
      - {series: 'manx_last_sync_timestamp_seconds{instance="a"}', values: 0x20}
      - {series: 'manx_last_sync_timestamp_seconds{instance="b"}', values: 0+60x20}
      - {series: 'manx_failover_active{instance="a", data_center="west"}', values: 1x20}
      - {series: 'manx_failover_active{instance="b", data_center="west"}', values: 0x20}
    promql_expr_test:
      - expr: count by (alertname, instance, replica) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="ManxUnready", instance="a"}', value: 1}
          - {labels: '{alertname="ManxRequestsFail", instance="a"}', value: 1}
          - {labels: '{alertname="ManxReplicaDown", replica="n1"}', value: 1}
          - {labels: '{alertname="ManxReplicaFallsBehind", replica="n1"}', value: 1}
          - {labels: '{alertname="ManxLimitReached", instance="a"}', value: 1}
          - {labels: '{alertname="ManxLimitReached", instance="c"}', value: 1}
          - {labels: '{alertname="ManxMemoryShort", instance="a"}', value: 1}
          - {labels: '{alertname="ManxFailedOver", instance="a"}', value: 1}
          - {labels: '{alertname="ManxOptimizerSilent", instance="a"}', value: 1}
