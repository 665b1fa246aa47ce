# The keys with which a kube-apiserver signs and verifies ServiceAccount tokens.
apiVersion: keywheel.dev/v1
kind: JwtSecretPolicy
metadata:
  name: service-accounts
spec:
  algorithm: RS256
  # kube-apiserver derives each kid from the public key. With this format, jwks.json has the same kids.
  kidFormat: SpkiSha256
  # By default, the token in a pod is valid for a year.
  ttl: 365d
  maxRetention: 365d
  allowLongRetention: true
  rotation:
    interval: 90d
  secret:
    templates:
      public-keys.pem: "{% for key in keys %}{{ key.pub }}{% endfor %}"
