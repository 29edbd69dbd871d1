# The operator fills in caBundle. namespaceSelector is left to others: AKS, for one, writes its own.
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  name: {{ include "larder.name" . }}
  {{- include "larder.labels" . | nindent 2 }}
webhooks:
  - name: inject.larder.dev
    admissionReviewVersions: [v1]
    sideEffects: None
    # A pod without its cache is worse than no pod. Only pods with the label are held up while the operator is away.
    failurePolicy: Fail
    # A mesh may inject the pod after Larder has.
    reinvocationPolicy: IfNeeded
    {{- with .Values.watchNamespaces }}
    matchConditions:
      - {name: watched, expression: {{ printf "request.namespace in %s" (toJson .) | quote }}}
    {{- end }}
    objectSelector:
      matchExpressions:
        - {key: larder.dev/cluster, operator: Exists}
    rules:
      - {operations: [CREATE], apiGroups: [""], apiVersions: [v1], resources: [pods], scope: "*"}
    clientConfig:
      service:
        name: {{ include "larder.name" . }}
        namespace: {{ .Release.Namespace }}
        path: /inject
  # Only the operator's own dry run comes here, to show that the API server reaches it.
  - name: probe.larder.dev
    admissionReviewVersions: [v1]
    sideEffects: None
    failurePolicy: Fail
    timeoutSeconds: 3
    matchConditions:
      - {name: own, expression: {{ printf "request.namespace == %q" .Release.Namespace | quote }}}
    objectSelector:
      matchExpressions:
        - {key: larder.dev/probe, operator: Exists}
    rules:
      - {operations: [CREATE], apiGroups: [coordination.k8s.io], apiVersions: [v1], resources: [leases], scope: "*"}
    clientConfig:
      service:
        name: {{ include "larder.name" . }}
        namespace: {{ .Release.Namespace }}
        path: /probe
  # It only warns of settings that would do nothing or surprise, so nothing is ever held up for it.
  - name: advise.larder.dev
    admissionReviewVersions: [v1]
    sideEffects: None
    failurePolicy: Ignore
    timeoutSeconds: 2
    {{- with .Values.watchNamespaces }}
    matchConditions:
      - {name: watched, expression: {{ printf "request.namespace in %s" (toJson .) | quote }}}
    {{- end }}
    rules:
      - {operations: [CREATE, UPDATE], apiGroups: [larder.dev], apiVersions: [v1alpha1], resources: [namedcaches, tierpolicies], scope: "*"}
    clientConfig:
      service:
        name: {{ include "larder.name" . }}
        namespace: {{ .Release.Namespace }}
        path: /advise
