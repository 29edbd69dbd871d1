# The operator fills in caBundle.
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  name: {{ .Release.Name }}
  {{- include "larder.labels" . | nindent 2 }}
webhooks:
  - name: inject.larder.dev
    admissionReviewVersions: [v1]
    sideEffects: None
    # A pod without its cache is worse than no pod. Only pods with the label are held up while the operator is away.
    failurePolicy: Fail
    namespaceSelector: {{ include "larder.namespaces" . }}
    objectSelector:
      matchExpressions:
        - {key: larder.dev/cluster, operator: Exists}
    rules:
      - {operations: [CREATE], apiGroups: [""], apiVersions: [v1], resources: [pods]}
    clientConfig:
      service:
        name: {{ .Release.Name }}
        namespace: {{ .Release.Namespace }}
        path: /inject
