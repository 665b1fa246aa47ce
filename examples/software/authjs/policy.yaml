# The secrets with which Auth.js encrypts its session cookie.
apiVersion: keywheel.dev/v1
kind: JwtSecretPolicy
metadata:
  name: authjs
spec:
  # This is the default of session.maxAge.
  ttl: 30d
  maxRetention: 30d
  # The second variable holds the old key until that expires, then the coming key. So rotations must be more than ttl apart.
  maxKeys: 2
  rotation:
    interval: 90d
  secret:
    templates:
      # Auth.js issues sessions with the variable that has the highest number.
      AUTH_SECRET_2: "{{ current.key }}"
      AUTH_SECRET_1: "{{ secondary.key }}"
