{{- range $component := include "keywheel.components" . | splitList " " }}
{{- $this := list $ $component }}
{{- $values := get $.Values $component }}
{{- $selector := include "keywheel.selector" $this | fromYaml }}
{{- $tls := and (eq $component "serve") (include "keywheel.tlsSecret" $) }}
{{- $transit := ternary (include "keywheel.transit" $) "" (eq $component "operator") | fromYaml }}
{{- $hasTransitFiles := or $transit.caSecret $transit.tokenSecret $transit.audience }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "keywheel.metadata" $this | nindent 2 }}
spec:
  replicas: {{ $values.replicas }}
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels:
      {{- toYaml $selector | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (dict) $selector ($values.podLabels | default dict) | toYaml | nindent 8 }}
      {{- with $values.podAnnotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ include "keywheel.name" $this }}
      enableServiceLinks: false
      {{- /* The image names its own non-root user, which leaves a platform free to assign another. */}}
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: {{ $component }}
          image: {{ include "keywheel.image" $ | quote }}
          imagePullPolicy: {{ $.Values.image.pullPolicy }}
          args:
            - {{ $component }}
            - --log-format={{ $.Values.log.format }}
            - --log-level={{ $.Values.log.level }}
            {{- range $.Values.watchNamespaces }}
            - --watch-namespace={{ . }}
            {{- end }}
            {{- if eq $component "operator" }}
            {{- /* Also with one replica, since an upgrade runs two for a moment. */}}
            - --leader-elect
            - --lease-name={{ include "keywheel.fullname" $ }}
            - --lease-duration={{ $values.leaseDuration }}
            - --concurrency={{ $values.concurrency }}
            {{- with $values.selector }}
            - {{ print "--selector=" . | quote }}
            {{- end }}
            {{- if not $.Values.restarts.enabled }}
            - --no-restarts
            {{- end }}
            {{- if $.Values.admissionPolicy.enabled }}
            - --verified-requesters
            {{- end }}
            {{- range $.Values.allowRemote }}
            - {{ print "--allow-remote=" . | quote }}
            {{- end }}
            {{- range $value, $flag := dict "address" "addr" "mount" "mount" "role" "role" "authMount" "auth-mount" }}
            {{- with get $transit $value }}
            - {{ print "--transit-" $flag "=" . | quote }}
            {{- end }}
            {{- end }}
            {{- if $transit.caSecret }}
            - --transit-ca-file=/transit/ca.crt
            {{- end }}
            {{- if $transit.tokenSecret }}
            - --transit-token-file=/transit/token
            {{- else if $transit.audience }}
            - --transit-jwt-file=/transit/token
            {{- end }}
            {{- else }}
            - --metrics-addr=0.0.0.0:9090
            {{- with $values.maxConnections }}
            - --max-connections={{ int64 . }}
            {{- end }}
            {{- end }}
            {{- if $tls }}
            - --https-addr=0.0.0.0:8443
            - --tls-cert-file=/tls/tls.crt
            - --tls-private-key-file=/tls/tls.key
            {{- end }}
            {{- range $values.extraArgs }}
            - {{ quote . }}
            {{- end }}
          ports:
            - {name: http, containerPort: 8080}
          {{- if $tls }}
            - {name: https, containerPort: 8443}
          {{- end }}
          {{- if eq $component "serve" }}
            - {name: metrics, containerPort: 9090}
          {{- end }}
          {{- if $tls }}
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
          {{- else if $hasTransitFiles }}
          volumeMounts:
            - {name: transit, mountPath: /transit, readOnly: true}
          {{- end }}
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 20
            timeoutSeconds: 5
          {{- if eq $component "serve" }}
          {{- /* Proxies go on sending requests until they learn that the pod is leaving. */}}
          lifecycle:
            preStop:
              sleep: {seconds: 5}
          {{- end }}
          {{- with $values.resources }}
          resources:
            {{- toYaml . | nindent 12 }}
          {{- end }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          terminationMessagePolicy: FallbackToLogsOnError
      {{- if $tls }}
      volumes:
        - name: tls
          secret:
            secretName: {{ quote $tls }}
      {{- else if $hasTransitFiles }}
      volumes:
        - name: transit
          projected:
            sources:
              {{- with $transit.caSecret }}
              - secret: {name: {{ quote . }}, items: [{key: ca.crt, path: ca.crt}]}
              {{- end }}
              {{- if $transit.tokenSecret }}
              - secret: {name: {{ quote $transit.tokenSecret }}, items: [{key: token, path: token}]}
              {{- else if $transit.audience }}
              - serviceAccountToken: {audience: {{ quote $transit.audience }}, expirationSeconds: 600, path: token}
              {{- end }}
      {{- end }}
      {{- with $.Values.image.pullSecrets }}
      imagePullSecrets:
        {{- range . }}
        - name: {{ quote . }}
        {{- end }}
      {{- end }}
      {{- range $field := list "priorityClassName" "nodeSelector" "tolerations" "affinity" }}
      {{- with get $values $field }}
      {{- dict $field . | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
      topologySpreadConstraints:
        {{- with $values.topologySpreadConstraints }}
        {{- toYaml . | nindent 8 }}
        {{- else }}
        {{- range list "kubernetes.io/hostname" "topology.kubernetes.io/zone" }}
        - topologyKey: {{ . }}
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- toYaml $selector | nindent 14 }}
        {{- end }}
        {{- end }}
{{- end }}
