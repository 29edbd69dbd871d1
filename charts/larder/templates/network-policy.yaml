{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "larder.metadata" . | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "larder.selector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    # No selector can name the API server, and Prometheus may be anywhere.
    - ports: [{port: webhook}, {port: metrics}]
    - ports: [{port: control}]
      from:
        - namespaceSelector: {{ include "larder.namespaces" . }}
          podSelector: {matchExpressions: [{key: larder.dev/cluster, operator: Exists}]}
{{- end }}
