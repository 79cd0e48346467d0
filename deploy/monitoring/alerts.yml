# Example alerts for Prometheus. They take the nodes to be scraped as the job "overlayd".
groups:
  - name: overlayd
    rules:
      - alert: OverlaydDown
        expr: up{job="overlayd"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          description: The node has stopped, its HTTP port is blocked, or the scrape lacks its token.

      - alert: OverlaydNotReady
        expr: overlayd_ready == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot deliver"
          description: It has not found its mesh. `overlayd status` says why.

      - alert: OverlaydMissedEvents
        expr: increase(overlayd_events_missed_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} missed reliable events"
          description: It was out of reach, or behind, for longer than the source's --retention.

      - alert: OverlaydMeshSplit
        expr: overlayd_nodes < on (job) group_left count by (job) (overlayd_ready == 1)
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} reaches fewer nodes than are running"
          description: Compare `overlayd routes` on both sides, and check the mesh port and the keys.

      - alert: OverlaydProblem
        expr: overlayd_problems > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} reports a problem"
          description: "`overlayd status` names it, and says what to do."

      - alert: OverlaydUplinkFull
        expr: rate(overlayd_sent_bytes_total[5m]) / overlayd_uplink_bytes_per_second > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} uses over 90% of its uplink"
          description: Events wait in its queues. Publish less, or give the mesh more uplink.

      - alert: OverlaydDropsUnderPressure
        expr: rate(overlayd_drops_total{reason=~"queue_full|inbox_full|socket"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps dropping data: {{ $labels.reason }}"
          description: Reliable events come late, and best-effort ones are lost. `overlayd trace` finds the bottleneck.

      - alert: OverlaydHeavyLoss
        expr: rate(overlayd_resent_packets_total[5m]) > 0.1 * rate(overlayd_sent_datagrams_total[5m])
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} sends over 10% of its packets again"
          description: A link loses packets, or --uplink is overstated. `overlayd trace` tells which.

      - alert: OverlaydLinksFlap
        expr: increase(overlayd_links_failed_total[15m]) > 2 * overlayd_links + 10
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps losing its links"
          description: Its network is unsteady, or its host is starved of processor time.

      - alert: OverlaydSlowConsumer
        expr: increase(overlayd_slow_consumers_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cut off a client that read too slowly"
          description: The node's log names the client.
