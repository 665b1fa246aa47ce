# Flask's SECRET_KEY, which signs the session cookie.
apiVersion: keywheel.dev/v1
kind: JwtSecretPolicy
metadata:
  name: flask
spec:
  # This is the default of PERMANENT_SESSION_LIFETIME. It is one day more than keywheel allows unless asked.
  ttl: 31d
  maxRetention: 31d
  allowLongRetention: true
  rotation:
    interval: 30d
  secret:
    templates:
      FLASK_SECRET_KEY: "{{ current.key }}"
      # The list includes the Next key, so that an old pod accepts the sessions of a new one during a rollout.
      FLASK_SECRET_KEY_FALLBACKS: "{{ keys[1:] | map(attribute='key') | list | tojson }}"
