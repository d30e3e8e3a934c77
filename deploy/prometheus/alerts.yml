groups:
  - name: streaming-mpm
    rules:
      - alert: MpmDown
        expr: up{job="mpm"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The service does not answer. Stages wait at the broker.

      - alert: MpmBrokerDisconnected
        expr: mpm_broker_connected == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The service is not connected to its broker.

      - alert: MpmBrokerDenying
        expr: mpm_broker_usable == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The broker denies the service something that it needs. /readyz says what.

      - alert: MpmMessagesUnsent
        expr: mpm_unsent_age_seconds > 60
        labels: {severity: critical}
        annotations:
          summary: An answer has waited over a minute for the broker to take it.

      - alert: MpmBrokerLagging
        expr: mpm_broker_lag_seconds > 10
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Messages take over 10 s to reach the service, so it works on old positions.

      # A session is often found to be lost at a start, which `increase` alone would miss.
      - alert: MpmSessionLost
        expr: >-
          increase(mpm_sessions_lost_total[15m]) > 0
          or (mpm_sessions_lost_total > 0 and time() - process_start_time_seconds < 900)
        labels: {severity: critical}
        annotations:
          summary: The broker had lost the service's session, and any stages that waited in it.

      - alert: MpmStagesMissing
        expr: increase(mpm_gaps_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A feed's stage numbers jumped, so stages were lost on the way, or refused.

      - alert: MpmSubscriberBehind
        expr: increase(mpm_embedded_dropped_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The embedded broker dropped messages for an absent or slow subscriber.

      - alert: MpmStoreFailing
        expr: mpm_store_writable == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The state cannot be written, so no stage is answered.

      - alert: MpmFeedFallingBehind
        expr: mpm_queue_depth > 10
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Stages come faster than they are answered. Consider newest_only.

      - alert: MpmFeedSlow
        expr: histogram_quantile(0.95, sum by (feed, le) (rate(mpm_latency_seconds_bucket[5m]))) > 10
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: One stage in twenty waits more than 10 s for its answer.

      - alert: MpmFeedSilent
        expr: increase(mpm_stages_total[15m]) == 0 and increase(mpm_stages_total[1h] offset 15m) > 10
        labels: {severity: warning}
        annotations:
          summary: A busy feed has answered no stage for 15 minutes.

      # A reason has no series until its first refusal, which `increase` alone would miss.
      # A stale offer is routine: an event has crossed a tick.
      - alert: MpmMessagesRefused
        expr: >-
          increase(mpm_rejected_total{reason!="stale_offer"}[10m]) > 0
          or (
            (mpm_rejected_total{reason!="stale_offer"} unless mpm_rejected_total offset 10m)
            and on (job, instance) (up offset 10m == 1)
          )
        labels: {severity: warning}
        annotations:
          summary: Messages were refused. The dashboard shows why.

      - alert: MpmPairsUnsteady
        expr: >-
          rate(mpm_changes_total[15m]) / rate(mpm_stages_total[15m]) > 0.5 * mpm_pairs
          and mpm_pairs >= 10
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: More than half of the pairs change at each stage. The penalty may be too low.

      - alert: MpmTasksWaiting
        expr: mpm_oldest_wait_seconds > 1800
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: A task has been ready for half an hour and is not started. The dashboard shows why.

      - alert: MpmOffersUnsteady
        expr: >-
          increase(mpm_offer_moves_total[15m]) > 3 * increase(mpm_task_wait_seconds_count[15m]) + 30
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Offers move more than three times for each started task. The penalty may be too low.

      - alert: MpmRouterFailing
        expr: increase(mpm_router_fallbacks_total[5m]) > 3
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The router is slow or down, so ticks use straight lines. The dashboard shows why.

      - alert: MpmPositionsOld
        expr: mpm_position_age_seconds > 30
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Half of the positions in use are more than 30 s old. The service or the broker may be behind.
