# The label lets keywheel restart the app when a variable changes. Rotation then waits for the rollout.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: django
  labels:
    keywheel.dev/restart: "true"
spec:
  replicas: 2
  selector:
    matchLabels: {app: django}
  template:
    metadata:
      labels: {app: django}
    spec:
      containers:
        - name: django
          image: registry.example.com/your-app
          env:
            - name: SECRET_KEY
              valueFrom:
                secretKeyRef: {name: django, key: SECRET_KEY}
            - name: SECRET_KEY_FALLBACKS
              valueFrom:
                secretKeyRef: {name: django, key: SECRET_KEY_FALLBACKS}
          readinessProbe:
            tcpSocket: {port: 8000}
