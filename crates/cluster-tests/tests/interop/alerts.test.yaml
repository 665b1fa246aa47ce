# promtool's tests of the chart's alerts, as rendered for a release called "shard" with rotationOverdueSeconds: 600.
# The clock starts at 0. ALERTS holds every alert, so each check also shows that no other fires.
rule_files: [rules.json]
evaluation_interval: 1m
tests:
  - name: a healthy policy, and another release's troubles, raise nothing
    interval: 1m
    input_series:
      - &leader {series: 'keywheel_leader{job="shard-metrics", pod="one"}', values: 1x1500}
      - {series: 'keywheel_leader{job="shard-metrics", pod="two"}', values: 0x60}
      - {series: 'keywheel_policy_condition{job="shard-metrics", namespace="prod", policy="auth", type="Ready"}', values: 1x60}
      - {series: 'keywheel_policy_condition{job="shard-metrics", namespace="prod", policy="auth", type="RotationPending"}', values: 1x60}
      - {series: 'keywheel_rotation_due_timestamp_seconds{job="shard-metrics", namespace="prod", policy="auth"}', values: 3600x60}
      - {series: 'keywheel_next_expiry_timestamp_seconds{job="shard-metrics", namespace="prod", policy="auth"}', values: 3600x60}
      - {series: 'keywheel_overdue_keys{job="other-metrics", namespace="prod", policy="other"}', values: 1x60}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 60m, exp_samples: []}

  - name: no leader, whether the pods stand by or are gone
    interval: 1m
    input_series:
      - {series: 'keywheel_leader{job="shard-metrics", pod="one"}', values: 1x9 0x10 stale}
      - {series: 'keywheel_leader{job="other-metrics", pod="one"}', values: 1x60}
    promql_expr_test:
      - {expr: &firing 'ALERTS{alertstate="firing"}', eval_time: 14m, exp_samples: []}
      - expr: *firing
        eval_time: 15m
        exp_samples: &no-leader
          - {value: 1, labels: 'ALERTS{alertstate="firing", alertname="KeywheelNoLeader", severity="critical", job="shard-metrics"}'}
      - {expr: *firing, eval_time: 40m, exp_samples: *no-leader}

  - name: a key past its deadline, whether an output holds it or the operator has not acted
    interval: 1m
    input_series:
      - *leader
      - {series: 'keywheel_overdue_keys{job="shard-metrics", namespace="prod", policy="held"}', values: _x10 1x10}
      - {series: 'keywheel_next_expiry_timestamp_seconds{job="shard-metrics", namespace="prod", policy="late"}', values: 480x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 11m, exp_samples: []}
      - expr: *firing
        eval_time: 12m
        exp_samples:
          - {value: 1, labels: 'ALERTS{alertstate="firing", alertname="KeywheelKeyPastDeadline", severity="critical", namespace="prod", policy="held"}'}
          - {value: 1, labels: 'ALERTS{alertstate="firing", alertname="KeywheelKeyPastDeadline", severity="critical", namespace="prod", policy="late"}'}

  - name: lost keys, at once and for a day
    interval: 1m
    input_series:
      - *leader
      - {series: 'keywheel_keys_lost_timestamp_seconds{job="shard-metrics", namespace="prod", policy="auth"}', values: _x10 600x1490}
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
        exp_samples:
          - {value: 1, labels: 'ALERTS{alertstate="firing", alertname="KeywheelKeysLost", severity="critical", namespace="prod", policy="auth"}'}
      - {expr: *firing, eval_time: 24h10m, exp_samples: []}

  - name: a key that is held for a day or past maxRetention, until its signer stops
    interval: 1m
    input_series:
      - *leader
      - {series: 'keywheel_hold_start_timestamp_seconds{job="shard-metrics", namespace="prod", policy="day"}', values: 0x1450 stale}
      - {series: 'keywheel_hold_start_timestamp_seconds{job="shard-metrics", namespace="prod", policy="rollout"}', values: 0x60 stale}
      - {series: 'keywheel_hold_start_timestamp_seconds{job="other-metrics", namespace="prod", policy="other"}', values: 0x1500}
      - {series: 'keywheel_policy_condition{job="shard-metrics", namespace="prod", policy="brief", type="Degraded", reason="KeyHeld"}', values: 1x9 stale}
    promql_expr_test:
      - {expr: *firing, eval_time: 4m, exp_samples: []}
      - expr: *firing
        eval_time: 5m
        exp_samples:
          - {value: 1, labels: 'ALERTS{alertstate="firing", alertname="KeywheelKeyHeld", severity="warning", namespace="prod", policy="brief"}'}
      - {expr: *firing, eval_time: 24h5m, exp_samples: []}
      - expr: *firing
        eval_time: 24h6m
        exp_samples:
          - {value: 1, labels: 'ALERTS{alertstate="firing", alertname="KeywheelKeyHeld", severity="warning", namespace="prod", policy="day"}'}
      - {expr: *firing, eval_time: 24h11m, exp_samples: []}

  - name: an overdue rotation, until it happens
    interval: 1m
    input_series:
      - *leader
      - {series: 'keywheel_rotation_due_timestamp_seconds{job="shard-metrics", namespace="prod", policy="auth"}', values: 600x29 86400x10}
    promql_expr_test:
      - {expr: *firing, eval_time: 25m, exp_samples: []}
      - expr: *firing
        eval_time: 26m
        exp_samples:
          - {value: 1, labels: 'ALERTS{alertstate="firing", alertname="KeywheelRotationOverdue", severity="warning", namespace="prod", policy="auth"}'}
      - {expr: *firing, eval_time: 30m, exp_samples: []}

  - name: stalled and degraded, across a change of leader
    interval: 1m
    input_series:
      - *leader
      - {series: 'keywheel_policy_condition{job="shard-metrics", pod="two", namespace="prod", policy="a", type="Stalled", reason="Why"}', values: 1x2 stale}
      - {series: 'keywheel_policy_condition{job="shard-metrics", pod="one", namespace="prod", policy="a", type="Stalled", reason="Why"}', values: _x3 1x6 stale}
      - {series: 'keywheel_policy_condition{job="shard-metrics", pod="one", namespace="prod", policy="b", type="Degraded", reason="Why"}', values: 1x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 4m, exp_samples: []}
      - {expr: *firing, eval_time: 14m, exp_samples: []}
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - {value: 1, labels: 'ALERTS{alertstate="firing", alertname="KeywheelPolicyDegraded", severity="warning", namespace="prod", policy="b", reason="Why"}'}
    alert_rule_test:
      - alertname: KeywheelPolicyStalled
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: prod, policy: a, reason: Why}
            exp_annotations:
              summary: "prod/a will not rotate until someone fixes it: Why."
              description: "The condition names the fix: kubectl -n prod describe jsp a"

  - name: one suspect token, and a replica that is behind for longer than a rollout takes
    interval: 1m
    input_series:
      - *leader
      - {series: 'keywheel_tokens_total{job="shard-tokens", namespace="prod", policy="a", result="refused"}', values: 0+100x40}
      - {series: 'keywheel_tokens_total{job="shard-tokens", namespace="prod", policy="a", result="suspect"}', values: 0x19 1x20}
      - {series: 'keywheel_replica_lag_seconds{job="shard-metrics", namespace="prod", policy="a", replica="eu/a"}', values: 0+60x20 0x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 15m, exp_samples: []}
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {value: 1, labels: 'ALERTS{alertstate="firing", alertname="KeywheelSuspectToken", severity="critical", namespace="prod", policy="a"}'}
          - {value: 1, labels: 'ALERTS{alertstate="firing", alertname="KeywheelReplicaBehind", severity="warning", namespace="prod", policy="a", replica="eu/a"}'}
      - {expr: *firing, eval_time: 36m, exp_samples: []}

  - name: a serve that is cut off for five minutes, but not one that is back sooner
    interval: 1m
    input_series:
      - *leader
      - {series: 'keywheel_serve_watch_age_seconds{job="shard-tokens", instance="well"}', values: 29x30}
      - {series: 'keywheel_serve_watch_age_seconds{job="shard-tokens", instance="brief"}', values: 10+60x4 5x25}
      - {series: 'keywheel_serve_watch_age_seconds{job="shard-tokens", instance="cut"}', values: 10+60x10 5x19}
      - {series: 'keywheel_serve_watch_age_seconds{job="other-tokens", instance="other"}', values: 600x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 4m, exp_samples: []}
      - expr: *firing
        eval_time: 5m
        exp_samples:
          - {value: 1, labels: 'ALERTS{alertstate="firing", alertname="KeywheelServeCutOff", severity="critical", job="shard-tokens", instance="cut"}'}
      - {expr: ALERTS, eval_time: 11m, exp_samples: []}
