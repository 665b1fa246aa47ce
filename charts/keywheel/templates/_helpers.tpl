{{/* 55 characters leave room for the longest suffix of a Service, "-metrics". */}}
{{- define "keywheel.fullname" -}}
{{- $name := ternary .Release.Name (printf "%s-keywheel" .Release.Name) (contains "keywheel" .Release.Name) -}}
{{- .Values.fullnameOverride | default $name | replace "." "-" | trunc 55 | trimSuffix "-" -}}
{{- end }}

{{- define "keywheel.labels" -}}
app.kubernetes.io/name: keywheel
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{/* The next three take (list $ COMPONENT), where COMPONENT is "operator" or "serve". */}}
{{- define "keywheel.name" -}}
{{- include "keywheel.fullname" (first .) }}{{ if eq (last .) "serve" }}-serve{{ end -}}
{{- end }}

{{- define "keywheel.selector" -}}
app.kubernetes.io/name: keywheel
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{- define "keywheel.metadata" -}}
name: {{ include "keywheel.name" . }}
namespace: {{ (first .).Release.Namespace | quote }}
labels:
  {{- include "keywheel.labels" (first .) | nindent 2 }}
  app.kubernetes.io/component: {{ last . }}
{{- end }}

{{/* The components that this release runs, separated by spaces. */}}
{{- define "keywheel.components" -}}
operator{{ if .Values.serve.enabled }} serve{{ end }}
{{- end }}

{{- define "keywheel.image" -}}
{{- with .Values.image -}}
{{ .repository }}{{ if .digest }}@{{ .digest }}{{ else }}:{{ .tag | default $.Chart.AppVersion }}{{ end }}
{{- end -}}
{{- end }}

{{- /* The Secret that serve's certificate is in, or nothing. `helm upgrade --reuse-values` may leave serve.tls out. */}}
{{- define "keywheel.tlsSecret" -}}
{{- dig "tls" "secretName" "" .Values.serve -}}
{{- end }}
