# oidc-provider takes its keys only when it is constructed, so the label lets keywheel restart it.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: oidc-provider
  labels:
    keywheel.dev/restart: "true"
spec:
  replicas: 2
  selector:
    matchLabels: {app: oidc-provider}
  template:
    metadata:
      labels: {app: oidc-provider}
    spec:
      containers:
        - name: oidc-provider
          image: registry.example.com/your-provider
          env:
            - {name: JWKS_FILE, value: /var/run/keys/private-jwks.json}
          readinessProbe:
            httpGet: {path: /jwks, port: 3000}
          volumeMounts:
            - {name: keys, mountPath: /var/run/keys, readOnly: true}
      volumes:
        - name: keys
          secret:
            secretName: oidc-provider
