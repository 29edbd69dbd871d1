apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "larder.metadata" . | nindent 2 }}
spec:
  replicas: 1
  selector:
    matchLabels:
      {{- include "larder.selector" . | nindent 6 }}
  template:
    metadata:
      {{- include "larder.labels" . | nindent 6 }}
    spec:
      serviceAccountName: {{ .Release.Name }}
      imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
      nodeSelector: {{ toJson .Values.nodeSelector }}
      tolerations: {{ toJson .Values.tolerations }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: operator
          image: {{ include "larder.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [/usr/bin/larder-operator]
          args:
            - --name={{ .Release.Name }}
            - --sidecar-image={{ include "larder.image" . }}
            - --sidecar-pull-policy={{ .Values.image.pullPolicy }}
          env:
            - {name: LARDER_LOG, value: {{ .Values.logLevel | quote }}}
            - {name: LARDER_NAMESPACE, valueFrom: {fieldRef: {fieldPath: metadata.namespace}}}
            - {name: LARDER_POD, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
          ports:
            - {name: webhook, containerPort: 9443}
            - {name: control, containerPort: 7604}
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
