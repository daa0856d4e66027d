# An example: put your own receivers in place of the two webhooks.
route:
  receiver: tickets
  group_by: [alertname]
  repeat_interval: 12h
  routes:
    # A discharge ends within minutes, so it cannot wait to be grouped.
    - matchers: ['alertname="CellwatchEndOfDischarge"']
      receiver: on-call
      group_wait: 0s
      group_interval: 1m
    - matchers: ['severity="critical"']
      receiver: on-call
      group_wait: 0s
      repeat_interval: 1h

inhibit_rules:
  - source_matchers: ['alertname=~"CellwatchBrokerUnreachable|CellwatchWorkerStalled"']
    target_matchers: ['alertname=~"CellwatchLag|CellwatchCheckpointOld|CellwatchSilentCells"']
    equal: [job]

receivers:
  - name: on-call
    webhook_configs: [{url: "http://pager.example/cellwatch"}]
  - name: tickets
    webhook_configs: [{url: "http://tickets.example/cellwatch"}]
