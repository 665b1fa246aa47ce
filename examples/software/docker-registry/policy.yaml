# The keys with which a token service signs, and Docker registry 2.8 verifies.
apiVersion: keywheel.dev/v1
kind: JwtSecretPolicy
metadata:
  name: registry-tokens
spec:
  algorithm: ES256
  # The registry derives a kid from each certificate, and looks a token's key up by that kid.
  kidFormat: Libtrust
  ttl: 1h
  rotation:
    interval: 30d
  secret:
    templates:
      certificates.pem: "{% for key in keys %}{{ key.cert }}{% endfor %}"
