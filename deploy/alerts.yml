groups:
  - name: prt
    rules:
      - alert: PrtDown
        expr: up{job="prt"} == 0 or absent(up{job="prt"})
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: A role does not answer. A node that is down misses entries and spends its reserves.
      - alert: PrtRefereeUnreachable
        expr: prt_referee_connected == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The node cannot reach its referee, and spends its reserves.
      - alert: PrtDecidedWithoutNode
        expr: increase(prt_node_disputes_total{result=~"lost|missed"}[1h]) > 0
        labels: { severity: critical }
        annotations:
          summary: The node lost a dispute or missed its entry, so the result may be false.
      - alert: PrtNodeSatOut
        expr: increase(prt_node_disputes_total{result="sat out"}[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: The node withdrew from a job. Its log says why.
      - alert: PrtReserveLow
        expr: prt_node_reserve_seconds < 150
        labels: { severity: warning }
        annotations:
          summary: Half of a default reserve is gone.
      - alert: PrtReceiptsLost
        expr: increase(prt_node_lost_receipts_total[1h]) > 0
        labels: { severity: critical }
        annotations:
          summary: The referee was restored from a backup, or cheats.
      - alert: PrtChainUnreadable
        expr: prt_chain_connected == 0 or time() - prt_chain_block_timestamp_seconds > 120
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The node's endpoint is down or lags, and the node spends its reserves.
      - alert: PrtChainBalanceLow
        expr: prt_chain_balance_ether < prt_chain_needed_ether or prt_chain_balance_ether < 0.6
        labels: { severity: warning }
        annotations:
          summary: The account cannot pay for its disputes, or for one on default terms. Send it funds.
      - alert: PrtChainCallStuck
        expr: prt_chain_stuck_calls > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: A move gets into no block, and the node spends its reserves. Its log says why.
      - alert: PrtChainDisputesWaiting
        expr: prt_chain_waiting_disputes > 0
        labels: { severity: warning }
        annotations:
          summary: More disputes are open than the node can follow. Give it --submitter.
      - alert: PrtRefereeShedding
        expr: increase(prt_referee_pauses_total{cause="shedding"}[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: The referee is flooded, or needs a higher --max-connections.
