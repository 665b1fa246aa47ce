# This goes into the owner's cluster, once for each replica: a placeholder, and an account that may use nothing else.
apiVersion: v1
kind: Namespace
metadata: {name: region-eu}
---
apiVersion: v1
kind: Secret
metadata:
  name: auth
  namespace: region-eu
  labels:
    keywheel.dev/policy: auth
    keywheel.dev/from: prod
---
apiVersion: v1
kind: ServiceAccount
metadata: {name: replica, namespace: region-eu}
automountServiceAccountToken: false
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: replica, namespace: region-eu}
rules:
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [auth]
    verbs: [get, list, watch, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: replica, namespace: region-eu}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: replica}
subjects:
  - {kind: ServiceAccount, name: replica, namespace: region-eu}
