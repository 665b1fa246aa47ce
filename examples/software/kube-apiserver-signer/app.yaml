# The API server of a hosted control plane. It reads its keys only at start, so the label lets keywheel restart it.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: kube-apiserver
  labels:
    keywheel.dev/restart: "true"
spec:
  replicas: 2
  selector:
    matchLabels: {app: kube-apiserver}
  template:
    metadata:
      labels: {app: kube-apiserver}
    spec:
      containers:
        - name: kube-apiserver
          image: registry.k8s.io/kube-apiserver:v1.34.3
          command: [kube-apiserver]
          # Add your own flags for etcd, TLS and authorization.
          args:
            - --service-account-issuer=https://kubernetes.default.svc
            - --service-account-signing-key-file=/var/run/keys/current.key
            - --service-account-key-file=/var/run/keys/public-keys.pem
            # This is the policy's ttl. Without it, a client can ask for a token that outlives its key.
            - --service-account-max-token-expiration=8760h
          readinessProbe:
            httpGet: {path: /readyz, port: 6443, scheme: HTTPS}
          volumeMounts:
            - {name: keys, mountPath: /var/run/keys, readOnly: true}
      volumes:
        - name: keys
          secret:
            secretName: service-accounts
