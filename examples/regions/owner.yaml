# The policy in the cluster that owns the keys.
apiVersion: keywheel.dev/v1
kind: JwtSecretPolicy
metadata: {name: auth, namespace: prod}
spec:
  algorithm: ES256
  ttl: 1h
  share:
    replicas: [{namespace: region-eu, name: auth}]
