# Airflow keeps the keys that it has read, so the label lets keywheel restart it.
# Give the scheduler the same label, variables and volume.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: airflow-api-server
  labels:
    keywheel.dev/restart: "true"
spec:
  replicas: 2
  selector:
    matchLabels: {app: airflow-api-server}
  template:
    metadata:
      labels: {app: airflow-api-server}
    spec:
      containers:
        - name: airflow-api-server
          image: apache/airflow:3.3.2
          args: [api-server]
          # Add your own settings, such as the database. Leave jwt_secret and jwt_kid unset.
          env:
            - {name: AIRFLOW__API_AUTH__JWT_PRIVATE_KEY_PATH, value: /var/run/keys/current.key}
            - {name: AIRFLOW__API_AUTH__TRUSTED_JWKS_URL, value: /var/run/keys/jwks.json}
            - {name: AIRFLOW__API_AUTH__JWT_ALGORITHM, value: EdDSA}
          readinessProbe:
            httpGet: {path: /api/v2/version, port: 8080}
          volumeMounts:
            - {name: keys, mountPath: /var/run/keys, readOnly: true}
      volumes:
        - name: keys
          secret:
            secretName: airflow-jwt
