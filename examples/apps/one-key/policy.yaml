# For an app that knows one key only, such as a Spring app whose application.properties has
#   jwt.secret=${JWT_SECRET}
#   jwt.expiration-ms=${JWT_EXPIRATION_MS}
# Any rotation would refuse every live token, so keywheel would have it wait and report TooFewSlots. The policy is
# suspended instead: the key changes only if you revoke it or force a rotation. docs/apps.md has the steps from here to
# two-keys.yaml or rs256.yaml.
apiVersion: keywheel.dev/v1
kind: JwtSecretPolicy
metadata:
  name: accounts
spec:
  ttl: 24h
  suspend: true
  secret:
    templates:
      JWT_SECRET: "{{ current.key }}"
      JWT_EXPIRATION_MS: "{{ ttl * 1000 }}"
