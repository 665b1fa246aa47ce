# Django's SECRET_KEY, which signs sessions, password reset links and whatever else uses django.core.signing.
apiVersion: keywheel.dev/v1
kind: JwtSecretPolicy
metadata:
  name: django
spec:
  # This is SESSION_COOKIE_AGE. Raise both lines if your app signs anything that lives longer.
  ttl: 14d
  maxRetention: 14d
  rotation:
    interval: 30d
  secret:
    templates:
      SECRET_KEY: "{{ current.key }}"
      # The list includes the Next key, so that an old pod accepts the sessions of a new one during a rollout.
      SECRET_KEY_FALLBACKS: "{{ keys[1:] | map(attribute='key') | join(' ') }}"
