# The keys with which Airflow 3 signs the tokens of its API and of its tasks.
apiVersion: keywheel.dev/v1
kind: JwtSecretPolicy
metadata:
  name: airflow-jwt
spec:
  # Airflow derives its kid from the key. That kid is the standard thumbprint for an Ed25519 key, but not for an RSA key.
  algorithm: EdDSA
  kidFormat: Thumbprint
  # This is the default of [api_auth] jwt_expiration_time.
  ttl: 24h
  rotation:
    interval: 30d
