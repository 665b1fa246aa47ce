# The keys of the tokens that RabbitMQ accepts. Install the chart with serve.enabled=true and serve.tls.secretName.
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
    # Tokens carry this as `iss`. RabbitMQ takes only https.
    issuer: https://keywheel-serve.keywheel-system.svc/prod/auth
