# A Prometheus rule file. The chart puts in its own job names and prometheusRule.rotationOverdueSeconds.
# Each rule about a policy drops the pod's labels, so that a change of leader does not start its clock again.
groups:
  - name: keywheel
    rules:
      - alert: KeywheelNoLeader
        expr: absent(keywheel_leader{job="keywheel-metrics"} == 1)
        for: 5m
        labels: {severity: critical, job: keywheel-metrics}
        annotations:
          summary: No keywheel operator leads, so no key rotates, expires or is revoked.
          description: Check the operator's pods, their logs and the Lease. The alerts about policies cannot fire meanwhile.

      - alert: KeywheelKeyPastDeadline
        expr: >-
          max by (namespace, policy) (
          keywheel_overdue_keys{job="keywheel-metrics"} > 0
          or time() - keywheel_next_expiry_timestamp_seconds{job="keywheel-metrics"} > 60
          )
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.policy }} still publishes a key that has expired or was revoked."
          description: >-
            Find the output that cannot be written: kubectl -n {{ $labels.namespace }} describe jsp {{ $labels.policy }}.
            No key expires while pods cannot be listed or the clocks disagree, which the conditions say too.
            This alert covers outputs only. A pod that keeps a removed key makes the policy Degraded, if keywheel may list pods.

      - alert: KeywheelKeysLost
        expr: time() - max by (namespace, policy) (keywheel_keys_lost_timestamp_seconds{job="keywheel-metrics"}) < 86400
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.policy }} lost its keys in the last day, so earlier tokens are refused."
          description: Both of its Secrets were deleted, or were restored from a backup that lacks its newer keys. Find what did that.

      - alert: KeywheelSuspectToken
        expr: sum by (namespace, policy) (increase(keywheel_tokens_total{job="keywheel-tokens", result="suspect"}[15m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "A key of {{ $labels.namespace }}/{{ $labels.policy }} has signed a token that no honest signer would have."
          description: >-
            The key may be stolen, or an app ignores the policy's ttl or a rotation. The token was accepted.
            If no app explains it, run: keywheel revoke {{ $labels.policy }} -n {{ $labels.namespace }} --all

      - alert: KeywheelServeCutOff
        expr: keywheel_serve_watch_age_seconds{job="keywheel-tokens"} > 120
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "keywheel serve at {{ $labels.instance }} is cut off from the API server, and answers with the last keys that it saw."
          description: It misses new keys and revocations, so it may refuse valid tokens and accept revoked ones. Its log names the cause.

      - alert: KeywheelReplicaBehind
        expr: max by (namespace, policy, replica) (keywheel_replica_lag_seconds{job="keywheel-metrics"}) > 900
        labels: {severity: warning}
        annotations:
          summary: "The replica {{ $labels.replica }} of {{ $labels.namespace }}/{{ $labels.policy }} is over 15 minutes behind."
          description: "Rotation waits for it, and it may still accept a revoked key. See what it lacks: keywheel status {{ $labels.policy }} -n {{ $labels.namespace }}"

      # The reason KeyHeld gives way to any other reason to be Degraded, so the age of the hold is checked too.
      - alert: KeywheelKeyHeld
        expr: >-
          max by (namespace, policy) (
          time() - keywheel_hold_start_timestamp_seconds{job="keywheel-metrics"} > 86400
          or keywheel_policy_condition{job="keywheel-metrics", type="Degraded", reason="KeyHeld"} == 1
          )
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.policy }} keeps accepting an old key, because something may still sign with it."
          description: >-
            The key stays until its last signer stops, with no limit unless spec.maxHold sets one. Ending the hold by
            maxHold or a revocation refuses that signer's tokens. Restart or mend what the status names:
            kubectl -n {{ $labels.namespace }} describe jsp {{ $labels.policy }}

      - alert: KeywheelRotationOverdue
        expr: time() - max by (namespace, policy) (keywheel_rotation_due_timestamp_seconds{job="keywheel-metrics"}) > 3600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.policy }} is late to rotate."
          description: "It waits without limit for outputs and pods that lack the Next key. Its conditions say which: kubectl -n {{ $labels.namespace }} describe jsp {{ $labels.policy }}"

      - alert: KeywheelPolicyStalled
        expr: max by (namespace, policy, reason) (keywheel_policy_condition{job="keywheel-metrics", type="Stalled"}) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.policy }} will not rotate until someone fixes it: {{ $labels.reason }}."
          description: "The condition names the fix: kubectl -n {{ $labels.namespace }} describe jsp {{ $labels.policy }}"

      - alert: KeywheelPolicyDegraded
        expr: max by (namespace, policy, reason) (keywheel_policy_condition{job="keywheel-metrics", type="Degraded"}) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.policy }} is degraded: {{ $labels.reason }}."
          description: "Tokens may be refused, or a removed key accepted, until the cause is mended. The condition names it: kubectl -n {{ $labels.namespace }} describe jsp {{ $labels.policy }}"
