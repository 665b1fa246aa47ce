# The label lets keywheel restart the app when a variable changes. Rotation then waits for the rollout.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: authjs
  labels:
    keywheel.dev/restart: "true"
spec:
  replicas: 2
  selector:
    matchLabels: {app: authjs}
  template:
    metadata:
      labels: {app: authjs}
    spec:
      containers:
        - name: authjs
          image: registry.example.com/your-app
          env:
            - name: AUTH_SECRET_1
              valueFrom:
                secretKeyRef: {name: authjs, key: AUTH_SECRET_1}
            - name: AUTH_SECRET_2
              valueFrom:
                secretKeyRef: {name: authjs, key: AUTH_SECRET_2}
          readinessProbe:
            tcpSocket: {port: 3000}
