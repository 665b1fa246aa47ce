# The keys of the tokens that kube-apiserver accepts. Install the chart with serve.enabled=true.
apiVersion: keywheel.dev/v1
kind: JwtSecretPolicy
metadata:
  name: auth
  namespace: prod
spec:
  algorithm: RS256
  ttl: 1h
  # A removed key is still accepted for about this long, until tokens carry a new kid.
  propagationDelay: 10m
  rotation:
    interval: 30d
  publish:
    # Tokens carry this as `iss`. It must be https, and the control plane must be able to reach it.
    issuer: https://keys.example.com/prod/auth
