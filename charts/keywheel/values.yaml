# docs/chart.md describes every value.

fullnameOverride: ""

# No image is published: build one with `make image` and push it to your own registry.
image:
  repository: localhost/keywheel
  tag: "" # default: the chart's appVersion
  digest: "" # wins over the tag
  pullPolicy: IfNotPresent
  pullSecrets: []

crd:
  # One release in a cluster owns the CRD: set this to false in every other.
  install: true

rbac:
  create: true
  # Extend the built-in view, edit and admin roles to policies. null: only when watchNamespaces is empty.
  aggregate: null

# Empty: the whole cluster. Otherwise these namespaces, through Roles alone.
watchNamespaces: []

# Look at what pods hold, and restart labelled workloads when their keys change. false drops every right on workloads
# and pods, so keys then rotate and expire by the clock alone.
restarts:
  enabled: true

# The Vault or OpenBao for policies with keyStore: Transit. It needs either role or tokenSecret.
transit:
  address: ""
  mount: transit
  caSecret: "" # a Secret with ca.crt
  role: "" # of Kubernetes auth
  authMount: kubernetes
  audience: vault # of the token that the operator logs in with
  tokenSecret: "" # a Secret with a Vault token in the entry token

# The API servers that replicas may take their keys from, such as https://api.eu.example.com:6443.
allowRemote: []

log:
  format: json
  level: info

operator:
  replicas: 2
  # Handle only the policies that match this label selector, such as shard=a.
  selector: ""
  concurrency: 32
  leaseDuration: 15s
  extraArgs: []
  resources:
    requests: {cpu: 10m, memory: 64Mi}
    limits: {memory: 256Mi}
  podDisruptionBudget: true
  podAnnotations: {}
  podLabels: {}
  priorityClassName: ""
  nodeSelector: {}
  tolerations: []
  affinity: {}
  topologySpreadConstraints: [] # default: prefer different nodes and zones

# The JWKS and OIDC discovery endpoint, for policies with publish.issuer.
serve:
  enabled: false
  replicas: 2
  # For each pod. Past this, idle and slow connections are closed. Raise the memory limit in step with it.
  maxConnections: 10240
  extraArgs: []
  resources:
    requests: {cpu: 10m, memory: 32Mi}
    limits: {memory: 256Mi}
  podDisruptionBudget: true
  podAnnotations: {}
  podLabels: {}
  priorityClassName: ""
  nodeSelector: {}
  tolerations: []
  affinity: {}
  topologySpreadConstraints: []
  service:
    type: ClusterIP
    port: 80
    annotations: {}
  # Serve HTTPS too, from a kubernetes.io/tls Secret in the release's namespace. A renewal needs no restart.
  tls:
    secretName: ""
    port: 443
  ingress:
    enabled: false
    host: ""
    className: ""
    tlsSecretName: ""
    annotations: {}
  httpRoute:
    enabled: false
    parentRefs: []
    hostnames: []
    annotations: {}

# Refuse a keywheel.dev/requested-by annotation that names anyone but the caller.
admissionPolicy:
  enabled: false
  exemptUsers: [] # such as a backup tool, which restores other people's annotations

networkPolicy:
  enabled: false
  # NetworkPolicy peers. An empty list allows any.
  metricsFrom: []
  serveFrom: []
  apiServerTo: []
  remoteTo: [] # Vault, and the servers of allowRemote
  apiServerPorts: [443, 6443]

serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}

prometheusRule:
  enabled: false
  rotationOverdueSeconds: 3600
  labels: {}

dashboard:
  enabled: false
  labels:
    grafana_dashboard: "1"
