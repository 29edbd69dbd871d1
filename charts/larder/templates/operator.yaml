{{- /* With --reuse-values, an upgrade lacks the values that are new to it. */ -}}
{{- $ports := merge (dict) (.Values.ports | default dict) (dict "webhook" 9443 "control" 7604 "metrics" 8080) -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "larder.metadata" . | nindent 2 }}
spec:
  replicas: {{ .Values.replicas }}
  {{- if .Values.hostNetwork }}
  # A new pod may need the ports of an old one's node.
  strategy: {rollingUpdate: {maxUnavailable: 1}}
  {{- end }}
  selector:
    matchLabels:
      {{- include "larder.selector" . | nindent 6 }}
  template:
    metadata:
      {{- merge (include "larder.labels" . | fromYaml) (dict "labels" (.Values.podLabels | default dict)) | toYaml | nindent 6 }}
      {{- with .Values.podAnnotations }}
      annotations: {{ toJson . }}
      {{- end }}
    spec:
      serviceAccountName: {{ include "larder.name" . }}
      {{- range $field := list "imagePullSecrets" "nodeSelector" "priorityClassName" "hostNetwork" }}
      {{- with index $.Values $field }}
      {{ $field }}: {{ toJson . }}
      {{- end }}
      {{- end }}
      tolerations:
        {{- range .Values.tolerations }}
        - {{ toJson . }}
        {{- end }}
        {{- /* A replica on a dead node is replaced in a minute, not in six, unless the values say otherwise. */}}
        {{- range $key := list "node.kubernetes.io/not-ready" "node.kubernetes.io/unreachable" }}
        {{- $given := false }}
        {{- range $.Values.tolerations }}{{ $given = or $given (eq (.key | default $key) $key) }}{{ end }}
        {{- if not $given }}
        - {key: {{ $key }}, operator: Exists, effect: NoExecute, tolerationSeconds: 20}
        {{- end }}
        {{- end }}
      affinity:
        {{- $apart := list }}
        {{- range list "topology.kubernetes.io/zone" "kubernetes.io/hostname" }}
        {{- $term := dict "topologyKey" . "labelSelector" (dict "matchLabels" (include "larder.selector" $ | fromYaml)) }}
        {{- $apart = append $apart (dict "weight" 100 "podAffinityTerm" $term) }}
        {{- end }}
        {{- $affinity := dict "podAntiAffinity" (dict "preferredDuringSchedulingIgnoredDuringExecution" $apart) }}
        {{- range $kind, $rules := .Values.affinity }}{{ $_ := set $affinity $kind $rules }}{{ end }}
        {{- toYaml $affinity | nindent 8 }}
      topologySpreadConstraints:
        {{- range list "topology.kubernetes.io/zone" "kubernetes.io/hostname" }}
        - topologyKey: {{ . }}
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels:
              {{- include "larder.selector" $ | nindent 14 }}
        {{- end }}
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: operator
          image: {{ include "larder.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [/usr/bin/larder-operator]
          args:
            - --name={{ include "larder.name" . }}
            - --sidecar-image={{ include "larder.image" . }}
            - --sidecar-pull-policy={{ .Values.image.pullPolicy }}
            - --certificate-lifetime={{ .Values.certificates.lifetime }}
            - --authority-lifetime={{ .Values.certificates.authorityLifetime }}
            - --log-format={{ .Values.logFormat }}
            {{- range $name, $port := $ports }}
            - --{{ $name }}-port={{ $port }}
            {{- end }}
            {{- range .Values.imagePullSecrets }}
            - --sidecar-pull-secrets={{ .name }}
            {{- end }}
            {{- with .Values.sidecarLogLevel }}
            - --sidecar-log-level={{ . }}
            {{- end }}
            {{- with .Values.allowedStoreHosts }}
            - {{ printf "--allowed-store-hosts=%s" (join "," .) | quote }}
            {{- end }}
            {{- with .Values.watchNamespaces }}
            - --watch-namespaces={{ join "," . }}
            {{- end }}
          env:
            - {name: LARDER_ADDRESS, valueFrom: {fieldRef: {apiVersion: v1, fieldPath: status.podIP}}}
            - {name: LARDER_LOG, value: {{ .Values.logLevel | quote }}}
            - {name: LARDER_NAMESPACE, valueFrom: {fieldRef: {apiVersion: v1, fieldPath: metadata.namespace}}}
            - {name: LARDER_POD, valueFrom: {fieldRef: {apiVersion: v1, fieldPath: metadata.name}}}
          ports:
            {{- range $name, $port := $ports }}
            - {name: {{ $name }}, containerPort: {{ $port }}}
            {{- end }}
          readinessProbe:
            httpGet: {path: /readyz, port: webhook, scheme: HTTPS}
            periodSeconds: 2
            timeoutSeconds: 2
          resources: {{ toJson .Values.resources }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "larder.metadata" . | nindent 2 }}
spec:
  selector:
    {{- include "larder.selector" . | nindent 4 }}
  ports:
    - {name: webhook, port: 443, targetPort: webhook}
    - {name: control, port: 7604, targetPort: control}
{{- if gt (int .Values.replicas) 1 }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "larder.metadata" . | nindent 2 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- include "larder.selector" . | nindent 6 }}
{{- end }}
