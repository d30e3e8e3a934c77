# For `promtool test rules`. In each case one series is troubled and one is sound.
rule_files: [../../deploy/prometheus/alerts.yml]
evaluation_interval: 1m

tests:
  - name: the service as a whole
    interval: 1m
    input_series:
      - {series: 'up{job="mpm", instance="bad"}', values: 1 0x5}
      - {series: 'up{job="mpm", instance="good"}', values: 1x4 0 0}
      - {series: 'mpm_broker_connected{instance="bad"}', values: 1 0x5}
      - {series: 'mpm_broker_connected{instance="good"}', values: 0 1x5}
      - {series: 'mpm_store_writable{instance="bad"}', values: 1 0x5}
      - {series: 'mpm_store_writable{instance="good"}', values: 1x6}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 6m
        exp_samples:
          - {labels: '{alertname="MpmDown", instance="bad"}', value: 1}
          - {labels: '{alertname="MpmBrokerDisconnected", instance="bad"}', value: 1}
          - {labels: '{alertname="MpmStoreFailing", instance="bad"}', value: 1}

  - name: the broker
    interval: 1m
    input_series:
      - {series: 'mpm_broker_usable{instance="bad"}', values: 1x25 0x5}
      - {series: 'mpm_broker_usable{instance="good"}', values: 1x29 0}
      - {series: 'mpm_unsent_age_seconds{instance="bad"}', values: 0+60x30}
      - {series: 'mpm_unsent_age_seconds{instance="good"}', values: 0.1x30}
      - {series: 'mpm_broker_lag_seconds{instance="bad"}', values: 0+1x30}
      - {series: 'mpm_broker_lag_seconds{instance="good"}', values: 0x29 20}
      - {series: 'mpm_embedded_dropped_total{instance="bad"}', values: 0+5x30}
      - {series: 'mpm_embedded_dropped_total{instance="good"}', values: 5x30}
      - {series: 'mpm_sessions_lost_total{instance="bad"}', values: 0x25 1x5}
      - {series: 'mpm_sessions_lost_total{instance="restarted"}', values: 1x30}
      - {series: 'process_start_time_seconds{instance="restarted"}', values: 0x25 1500x5}
      - {series: 'mpm_sessions_lost_total{instance="good"}', values: 1x30}
      - {series: 'process_start_time_seconds{instance="good"}', values: 0x30}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="MpmBrokerDenying", instance="bad"}', value: 1}
          - {labels: '{alertname="MpmMessagesUnsent", instance="bad"}', value: 1}
          - {labels: '{alertname="MpmBrokerLagging", instance="bad"}', value: 1}
          - {labels: '{alertname="MpmSubscriberBehind", instance="bad"}', value: 1}
          - {labels: '{alertname="MpmSessionLost", instance="bad"}', value: 1}
          - {labels: '{alertname="MpmSessionLost", instance="restarted"}', value: 1}

  - name: feeds
    interval: 1m
    input_series:
      - {series: up, values: 1x60}
      - {series: 'mpm_queue_depth{feed="behind"}', values: 0+1x60}
      - {series: 'mpm_queue_depth{feed="good"}', values: 1x60}
      - {series: 'mpm_latency_seconds_bucket{feed="slow", le="10.0"}', values: 0+5x60}
      - {series: 'mpm_latency_seconds_bucket{feed="slow", le="60.0"}', values: 0+10x60}
      - {series: 'mpm_latency_seconds_bucket{feed="slow", le="+Inf"}', values: 0+10x60}
      - {series: 'mpm_latency_seconds_bucket{feed="good", le="10.0"}', values: 0+10x60}
      - {series: 'mpm_latency_seconds_bucket{feed="good", le="+Inf"}', values: 0+10x60}
      - {series: 'mpm_stages_total{feed="silent"}', values: 0+10x30 300x30}
      - {series: 'mpm_stages_total{feed="idle"}', values: 5x60}
      - {series: 'mpm_stages_total{feed="good"}', values: 0+10x60}
      - {series: 'mpm_stages_total{feed="unsteady"}', values: 0+10x60}
      - {series: 'mpm_gaps_total{feed="missing"}', values: 0x55 1x5}
      - {series: 'mpm_gaps_total{feed="good"}', values: 0x30 1x30}
      - {series: 'mpm_changes_total{feed="good"}', values: 0+30x60}
      - {series: 'mpm_changes_total{feed="unsteady"}', values: 0+700x60}
      - {series: 'mpm_pairs{feed="good"}', values: 100x60}
      - {series: 'mpm_pairs{feed="unsteady"}', values: 100x60}
      - {series: 'mpm_rejected_total{feed="good"}', values: 3x60}
      - {series: 'mpm_rejected_total{feed="again"}', values: 3x55 4x5}
      - {series: 'mpm_rejected_total{feed="first"}', values: _x55 1x5}
      - {series: 'mpm_rejected_total{feed="good", reason="stale_offer"}', values: _x55 1+1x5}
      - {series: 'mpm_oldest_wait_seconds{feed="waiting"}', values: 0+60x60}
      - {series: 'mpm_oldest_wait_seconds{feed="good"}', values: 600x60}
      - {series: 'mpm_offer_moves_total{feed="moving"}', values: 0+50x60}
      - {series: 'mpm_offer_moves_total{feed="good"}', values: 0+10x60}
      - {series: 'mpm_task_wait_seconds_count{feed="moving"}', values: 0+10x60}
      - {series: 'mpm_task_wait_seconds_count{feed="good"}', values: 0+10x60}
      - {series: 'mpm_router_fallbacks_total{feed="straight"}', values: 0x50 12+12x10}
      - {series: 'mpm_router_fallbacks_total{feed="good"}', values: 0x55 1x5}
      - {series: 'mpm_position_age_seconds{feed="old"}', values: 0+1x60}
      - {series: 'mpm_position_age_seconds{feed="good"}', values: 5x60}
    promql_expr_test:
      - expr: count by (alertname, feed) (ALERTS{alertstate="firing"})
        eval_time: 60m
        exp_samples:
          - {labels: '{alertname="MpmFeedFallingBehind", feed="behind"}', value: 1}
          - {labels: '{alertname="MpmFeedSlow", feed="slow"}', value: 1}
          - {labels: '{alertname="MpmFeedSilent", feed="silent"}', value: 1}
          - {labels: '{alertname="MpmStagesMissing", feed="missing"}', value: 1}
          - {labels: '{alertname="MpmPairsUnsteady", feed="unsteady"}', value: 1}
          - {labels: '{alertname="MpmMessagesRefused", feed="again"}', value: 1}
          - {labels: '{alertname="MpmMessagesRefused", feed="first"}', value: 1}
          - {labels: '{alertname="MpmTasksWaiting", feed="waiting"}', value: 1}
          - {labels: '{alertname="MpmOffersUnsteady", feed="moving"}', value: 1}
          - {labels: '{alertname="MpmRouterFailing", feed="straight"}', value: 1}
          - {labels: '{alertname="MpmPositionsOld", feed="old"}', value: 1}
