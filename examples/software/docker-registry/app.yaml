# The registry reads its certificates only at start, so the label lets keywheel restart it.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: registry
  labels:
    keywheel.dev/restart: "true"
spec:
  replicas: 2
  selector:
    matchLabels: {app: registry}
  template:
    metadata:
      labels: {app: registry}
    spec:
      containers:
        - name: registry
          image: registry:2.8
          readinessProbe:
            httpGet: {path: /, port: 5000}
          volumeMounts:
            - {name: keys, mountPath: /var/run/keys, readOnly: true}
            - {name: config, mountPath: /etc/docker/registry, readOnly: true}
            - {name: images, mountPath: /var/lib/registry}
      volumes:
        - name: keys
          secret:
            secretName: registry-tokens
            # The registry only verifies, so it gets no private key.
            items:
              - {key: certificates.pem, path: certificates.pem}
        - name: config
          configMap: {name: registry}
        - name: images
          persistentVolumeClaim: {claimName: registry}
