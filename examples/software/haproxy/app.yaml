# HAProxy reads its key files only with its configuration, so the label lets keywheel restart it.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: haproxy
  labels:
    keywheel.dev/restart: "true"
spec:
  replicas: 2
  selector:
    matchLabels: {app: haproxy}
  template:
    metadata:
      labels: {app: haproxy}
    spec:
      containers:
        - name: haproxy
          image: haproxy:2.6
          readinessProbe:
            tcpSocket: {port: 8080}
          volumeMounts:
            - {name: keys, mountPath: /var/run/keys, readOnly: true}
            - {name: config, mountPath: /usr/local/etc/haproxy, readOnly: true}
      volumes:
        - name: keys
          secret:
            secretName: api-tokens
            # HAProxy only verifies, so it gets no private key.
            items:
              - {key: current.pub, path: current.pub}
              - {key: secondary.key, path: secondary.pub}
        - name: config
          configMap: {name: haproxy}
