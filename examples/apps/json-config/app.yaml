# For an app that rereads the file. If it reads it only at start, add the label keywheel.dev/restart: "true".
apiVersion: apps/v1
kind: Deployment
metadata:
  name: portal
spec:
  replicas: 2
  selector:
    matchLabels: {app: portal}
  template:
    metadata:
      labels: {app: portal}
    spec:
      containers:
        - name: portal
          image: registry.example.com/your-app
          volumeMounts:
            - {name: keys, mountPath: /etc/portal/jwt, readOnly: true}
      volumes:
        - name: keys
          secret:
            secretName: portal
            # Without this, the kubelet would keep the old file, and a revoked key in it, if the entry were ever absent.
            optional: true
            items:
              - {key: jwt.json, path: jwt.json}
