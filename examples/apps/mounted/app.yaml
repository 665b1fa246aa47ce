# No restarts are needed. Mount the Secret as a directory: a subPath mount never updates.
# If you choose entries with `items`, set `optional: true` too. `current.jwk` is absent while no key may sign, as when a
# followed key is revoked, and the kubelet updates no file of a volume that lacks a required item.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: api
spec:
  replicas: 2
  selector:
    matchLabels: {app: api}
  template:
    metadata:
      labels: {app: api}
    spec:
      containers:
        - name: api
          image: registry.example.com/your-app
          volumeMounts:
            - {name: keys, mountPath: /var/run/keys, readOnly: true}
      volumes:
        - name: keys
          secret:
            secretName: api
