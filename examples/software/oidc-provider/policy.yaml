# The keys with which node oidc-provider signs ID tokens and JWT access tokens.
apiVersion: keywheel.dev/v1
kind: JwtSecretPolicy
metadata:
  name: oidc-provider
spec:
  # Clients expect RS256 unless they have registered another algorithm.
  algorithm: RS256
  ttl: 1h
  rotation:
    interval: 30d
  publish:
    # This makes clients that fetch the provider's keys only for an unknown kid drop a key that has been removed.
    flushCaches: true
  secret:
    # oidc-provider refuses a key that has no private half, even one that it will not sign with.
    privateKeys: All
    templates:
      # It signs with the first key that fits, and `keys` starts with the Current one.
      private-jwks.json: "{{ {'keys': keys | map(attribute='jwk') | list} | tojson }}"
