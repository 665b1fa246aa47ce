# The label lets keywheel restart the app when a variable changes. Rotation then waits for the rollout.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: flask
  labels:
    keywheel.dev/restart: "true"
spec:
  replicas: 2
  selector:
    matchLabels: {app: flask}
  template:
    metadata:
      labels: {app: flask}
    spec:
      containers:
        - name: flask
          image: registry.example.com/your-app
          env:
            - name: FLASK_SECRET_KEY
              valueFrom:
                secretKeyRef: {name: flask, key: FLASK_SECRET_KEY}
            - name: FLASK_SECRET_KEY_FALLBACKS
              valueFrom:
                secretKeyRef: {name: flask, key: FLASK_SECRET_KEY_FALLBACKS}
          readinessProbe:
            tcpSocket: {port: 8000}
