{{- $this := list . "serve" }}
{{- $name := include "keywheel.name" $this }}
{{- with .Values.serve }}
{{- if and (or .ingress.enabled .httpRoute.enabled) (not .enabled) }}
{{- fail "serve.ingress and serve.httpRoute have nothing to route to: set serve.enabled=true" }}
{{- end }}
{{- if and (include "keywheel.tlsSecret" $) (not .enabled) }}
{{- fail "serve.tls.secretName has nothing to serve: set serve.enabled=true" }}
{{- end }}
{{- if .enabled }}
apiVersion: v1
kind: Service
metadata:
  {{- include "keywheel.metadata" $this | nindent 2 }}
  annotations: {{ toJson (.service.annotations | default dict) }}
spec:
  type: {{ .service.type }}
  selector:
    {{- include "keywheel.selector" $this | nindent 4 }}
  ports:
    - {name: http, port: {{ .service.port }}, targetPort: http}
    {{- if include "keywheel.tlsSecret" $ }}
    - {name: https, port: {{ .tls.port | default 443 }}, targetPort: https}
    {{- end }}
{{- end }}
{{- if .ingress.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  {{- include "keywheel.metadata" $this | nindent 2 }}
  annotations: {{ toJson (.ingress.annotations | default dict) }}
spec:
  {{- with .ingress.className }}
  ingressClassName: {{ quote . }}
  {{- end }}
  {{- if .ingress.tlsSecretName }}
  tls:
    - hosts: [{{ quote .ingress.host }}]
      secretName: {{ quote .ingress.tlsSecretName }}
  {{- end }}
  rules:
    - host: {{ quote .ingress.host }}
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service:
                name: {{ $name }}
                port: {name: http}
{{- end }}
{{- if .httpRoute.enabled }}
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  {{- include "keywheel.metadata" $this | nindent 2 }}
  annotations: {{ toJson (.httpRoute.annotations | default dict) }}
spec:
  parentRefs:
    {{- toYaml .httpRoute.parentRefs | nindent 4 }}
  {{- with .httpRoute.hostnames }}
  hostnames:
    {{- toYaml . | nindent 4 }}
  {{- end }}
  rules:
    - backendRefs:
        - {name: {{ $name }}, port: {{ .service.port }}}
{{- end }}
{{- end }}
