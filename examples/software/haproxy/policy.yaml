# The keys with which your issuer signs, and HAProxy verifies.
apiVersion: keywheel.dev/v1
kind: JwtSecretPolicy
metadata:
  name: api-tokens
spec:
  algorithm: ES256
  ttl: 1h
  # haproxy.cfg names two key files, so at most two keys may be accepted at once.
  # The entry secondary.key holds the old public key until that expires, then the coming one.
  maxKeys: 2
  rotation:
    interval: 30d
