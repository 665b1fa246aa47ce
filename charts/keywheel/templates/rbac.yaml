{{- define "keywheel.rules.operator" -}}
- apiGroups: [keywheel.dev]
  resources: [jwtsecretpolicies]
  verbs: [get, list, watch]
- apiGroups: [keywheel.dev]
  resources: [jwtsecretpolicies/status]
  verbs: [patch]
- apiGroups: [""]
  resources: [secrets, configmaps]
  {{- /* The operator deletes nothing. OpenShift lets only those who may delete an object change its ownerReferences. */}}
  verbs: [get, list, watch, create, update, delete]
{{- if not .Values.watchNamespaces }}
{{- /* Its UID tells this cluster from one that a backup was restored into. */}}
- apiGroups: [""]
  resources: [namespaces]
  resourceNames: [kube-system]
  verbs: [get]
{{- end }}
- apiGroups: [events.k8s.io]
  resources: [events]
  verbs: [create]
{{- if .Values.restarts.enabled }}
- apiGroups: [apps]
  resources: [deployments, statefulsets, daemonsets]
  verbs: [get, list, watch, patch]
- apiGroups: [""]
  resources: [pods]
  verbs: [list]
{{- /* Argo Rollouts, and the other objects that one can take its pod template from. None of these is listed or watched. */}}
- apiGroups: [argoproj.io]
  resources: [rollouts]
  verbs: [get, patch]
- apiGroups: [apps]
  resources: [replicasets]
  verbs: [get]
- apiGroups: [""]
  resources: [podtemplates]
  verbs: [get]
{{- end }}
{{- end }}

{{- define "keywheel.rules.serve" -}}
- apiGroups: [keywheel.dev]
  resources: [jwtsecretpolicies]
  verbs: [list, watch]
- apiGroups: [""]
  resources: [configmaps]
  verbs: [list, watch]
{{- end }}

{{- define "keywheel.rules.lease" -}}
{{- /* RBAC cannot limit a create by name. */ -}}
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  verbs: [create]
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  resourceNames: [{{ include "keywheel.fullname" . }}]
  verbs: [get, update]
{{- if .Values.watchNamespaces }}
{{- /* No Role can grant a read of kube-system, so the release's own namespace says which installation this is. */}}
- apiGroups: [""]
  resources: [namespaces]
  resourceNames: [{{ .Release.Namespace | quote }}]
  verbs: [get]
{{- end }}
{{- end }}

{{- /* A role and its binding: in `namespace`, or for the whole cluster if that is empty. */}}
{{- define "keywheel.grant" }}
{{- $kind := ternary "ClusterRole" "Role" (empty .namespace) }}
{{- $metadata := dict "name" .name "labels" (include "keywheel.labels" .root | fromYaml) }}
{{- with .namespace }}{{ $_ := set $metadata "namespace" . }}{{ end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata:
  {{- toYaml $metadata | nindent 2 }}
rules:
  {{- include (print "keywheel.rules." .rules) .root | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  {{- toYaml $metadata | nindent 2 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: {{ $kind }}
  name: {{ .name }}
subjects:
  - kind: ServiceAccount
    name: {{ .account }}
    namespace: {{ .root.Release.Namespace | quote }}
{{- end }}

{{- if .Values.rbac.create }}
{{- range $component := include "keywheel.components" . | splitList " " }}
{{- $name := include "keywheel.name" (list $ $component) }}
{{- range $namespace := $.Values.watchNamespaces | default (list "") }}
{{- include "keywheel.grant" (dict "root" $ "name" $name "account" $name "namespace" $namespace "rules" $component) }}
{{- end }}
{{- end }}
{{- $name := include "keywheel.fullname" . }}
{{- include "keywheel.grant" (dict "root" . "name" (print $name "-lease") "account" $name "namespace" .Release.Namespace "rules" "lease") }}
{{- end }}
