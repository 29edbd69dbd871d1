{{- define "larder.namespacedRules" -}}
- apiGroups: [larder.dev]
  resources: [cacheclusters, namedcaches, cacheregions, tierpolicies]
  verbs: [list, watch]
- apiGroups: [larder.dev]
  resources: [cacheclusters/status, namedcaches/status, cacheregions/status, tierpolicies/status]
  verbs: [patch]
- {apiGroups: [larder.dev], resources: [cacheclusters], verbs: [create, patch]}
- {apiGroups: [""], resources: [pods], verbs: [list, watch, patch]}
- {apiGroups: [""], resources: [secrets], verbs: [list, watch]}
- {apiGroups: [""], resources: [configmaps], verbs: [get, create, update, delete]}
- {apiGroups: [apps], resources: [deployments], verbs: [list, watch, create, patch]}
- {apiGroups: [policy], resources: [poddisruptionbudgets], verbs: [create, patch]}
- {apiGroups: [events.k8s.io], resources: [events], verbs: [create, patch]}
{{- end }}

{{- define "larder.subjects" -}}
subjects:
  - {kind: ServiceAccount, name: {{ include "larder.name" . | quote }}, namespace: {{ .Release.Namespace | quote }}}
{{- end -}}

# docs/security.md gives the reason for each permission.
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "larder.metadata" . | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "larder.name" . }}
  {{- include "larder.labels" . | nindent 2 }}
rules:
  - {apiGroups: [""], resources: [nodes], verbs: [list, watch]}
  - {apiGroups: [authentication.k8s.io], resources: [tokenreviews], verbs: [create]}
  - apiGroups: [admissionregistration.k8s.io]
    resources: [mutatingwebhookconfigurations]
    resourceNames: [{{ include "larder.name" . | quote }}]
    verbs: [get, update]
  {{- if not .Values.watchNamespaces }}
  {{- include "larder.namespacedRules" . | nindent 2 }}
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ include "larder.name" . }}
  {{- include "larder.labels" . | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ include "larder.name" . | quote }}}
{{ include "larder.subjects" . }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "larder.metadata" . | nindent 2 }}
rules:
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [create]}
  - {apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: [{{ include "larder.name" . | quote }}], verbs: [get, update]}
  - {apiGroups: [discovery.k8s.io], resources: [endpointslices], verbs: [list, watch]}
  - {apiGroups: [""], resources: [secrets], verbs: [create]}
  - {apiGroups: [""], resources: [secrets], resourceNames: [{{ printf "%s-authority" (include "larder.name" .) | quote }}], verbs: [get, update]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "larder.metadata" . | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ include "larder.name" . | quote }}}
{{ include "larder.subjects" . }}
{{- range .Values.watchNamespaces }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ include "larder.name" $ }}-caches
  namespace: {{ . | quote }}
  {{- include "larder.labels" $ | nindent 2 }}
rules:
  {{- include "larder.namespacedRules" $ | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ include "larder.name" $ }}-caches
  namespace: {{ . | quote }}
  {{- include "larder.labels" $ | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ include "larder.name" $ }}-caches}
{{ include "larder.subjects" $ }}
{{- end }}
