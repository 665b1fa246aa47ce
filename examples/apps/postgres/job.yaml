# Runs sync_roles.py, from an image with Python and psycopg. It must be running for a new role to exist in time, so alert
# on it. The Secret database-admin is yours: a URL for the role shop_rotator of setup.sql.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: database-roles
spec:
  replicas: 1
  selector:
    matchLabels: {app: database-roles}
  template:
    metadata:
      labels: {app: database-roles}
    spec:
      containers:
        - name: database-roles
          image: registry.example.com/your-sync-roles
          command: [python, sync_roles.py, /var/run/database/roles.json, shop]
          env:
            - name: ADMIN_DATABASE_URL
              valueFrom:
                secretKeyRef: {name: database-admin, key: url}
          volumeMounts:
            - {name: keys, mountPath: /var/run/database, readOnly: true}
      volumes:
        - name: keys
          secret:
            secretName: database
            # Without this, the kubelet would keep the old file, and a revoked key in it, if the entry were ever absent.
            optional: true
            items:
              - {key: roles.json, path: roles.json}
