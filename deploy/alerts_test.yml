# For `promtool test rules`. In each series the fault starts at minute 2.
rule_files:
  - alerts.yml
evaluation_interval: 1m
tests:
  - name: each fault fires its alert, and only once it has begun
    interval: 1m
    input_series:
      - { series: 'up{job="prt"}', values: 1 1 0 0 0 }
      - { series: prt_referee_connected, values: 1 1 0 0 0 }
      - { series: 'prt_node_disputes_total{result="won"}', values: 0 1 2 3 4 }
      - { series: 'prt_node_disputes_total{result="lost"}', values: 0 0 1 1 1 }
      - { series: 'prt_node_disputes_total{result="missed"}', values: 0 0 1 1 1 }
      - { series: 'prt_node_disputes_total{result="sat out"}', values: 0 0 1 1 1 }
      - { series: prt_node_reserve_seconds, values: 300 300 100 100 100 }
      - { series: prt_node_lost_receipts_total, values: 0 0 1 1 1 }
      - { series: 'prt_chain_connected{instance="down"}', values: 1 1 0 0 0 }
      - { series: 'prt_chain_block_timestamp_seconds{instance="lagging"}', values: 0 0 0 0 0 }
      - { series: 'prt_chain_balance_ether{instance="busy"}', values: 2 2 1 1 1 }
      - { series: 'prt_chain_needed_ether{instance="busy"}', values: 1.5 1.5 1.5 1.5 1.5 }
      - { series: 'prt_chain_balance_ether{instance="idle"}', values: 1 1 0.5 0.5 0.5 }
      - { series: prt_chain_stuck_calls, values: 0 0 1 1 1 }
      - { series: prt_chain_waiting_disputes, values: 0 0 1 1 1 }
      - { series: 'prt_referee_pauses_total{cause="restart"}', values: 0 1 1 1 1 }
      - { series: 'prt_referee_pauses_total{cause="shedding"}', values: 0 0 1 1 1 }
    promql_expr_test:
      - expr: ALERTS
        eval_time: 1m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 4m
        exp_samples:
          - { labels: '{alertname="PrtDown"}', value: 1 }
          - { labels: '{alertname="PrtRefereeUnreachable"}', value: 1 }
          - { labels: '{alertname="PrtDecidedWithoutNode"}', value: 2 }
          - { labels: '{alertname="PrtNodeSatOut"}', value: 1 }
          - { labels: '{alertname="PrtReserveLow"}', value: 1 }
          - { labels: '{alertname="PrtReceiptsLost"}', value: 1 }
          - { labels: '{alertname="PrtChainUnreadable"}', value: 2 }
          - { labels: '{alertname="PrtChainBalanceLow"}', value: 2 }
          - { labels: '{alertname="PrtChainCallStuck"}', value: 1 }
          - { labels: '{alertname="PrtChainDisputesWaiting"}', value: 1 }
          - { labels: '{alertname="PrtRefereeShedding"}', value: 1 }
  - name: a job with no target counts as down
    interval: 1m
    input_series:
      - { series: 'up{job="other"}', values: 1 1 1 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 2m
        exp_samples:
          - { labels: '{alertname="PrtDown"}', value: 1 }
