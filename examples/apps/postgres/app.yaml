# The app reads the file for each new connection. If it reads it only at start, or takes it as a variable, add the
# label keywheel.dev/restart: "true".
apiVersion: apps/v1
kind: Deployment
metadata:
  name: shop
  annotations:
    # The app logs in with its one password, and checks nobody else's.
    keywheel.dev/signs-only: "true"
spec:
  replicas: 2
  selector:
    matchLabels: {app: shop}
  template:
    metadata:
      labels: {app: shop}
    spec:
      containers:
        - name: shop
          image: registry.example.com/your-app
          volumeMounts:
            - {name: keys, mountPath: /var/run/database, readOnly: true}
      volumes:
        - name: keys
          secret:
            secretName: database
            # Without this, the kubelet would keep the old file, and a revoked key in it, if the entry were ever absent.
            optional: true
            items:
              - {key: DATABASE_URL, path: DATABASE_URL}
