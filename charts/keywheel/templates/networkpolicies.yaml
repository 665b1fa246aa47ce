{{- if .Values.networkPolicy.enabled }}
{{- $values := .Values.networkPolicy }}
{{- range $component := include "keywheel.components" . | splitList " " }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "keywheel.metadata" (list $ $component) | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "keywheel.selector" (list $ $component) | nindent 6 }}
  policyTypes: [Ingress, Egress]
  ingress:
    - ports:
        - port: 8080
        {{- if and (eq $component "serve") (include "keywheel.tlsSecret" $) }}
        - port: 8443
        {{- end }}
      {{- with ternary $values.serveFrom $values.metricsFrom (eq $component "serve") }}
      from:
        {{- toYaml . | nindent 8 }}
      {{- end }}
  {{- /* Pods find the API server by its address, so they need no DNS. */}}
  egress:
    - ports:
        {{- range $values.apiServerPorts }}
        - port: {{ . }}
        {{- end }}
      {{- with $values.apiServerTo }}
      to:
        {{- toYaml . | nindent 8 }}
      {{- end }}
{{- end }}
{{- end }}
