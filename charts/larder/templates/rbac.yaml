apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "larder.metadata" . | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ .Release.Name }}
  {{- include "larder.labels" . | nindent 2 }}
rules:
  - apiGroups: [larder.dev]
    resources: [cacheclusters, namedcaches, cacheregions, tierpolicies]
    verbs: [list, watch]
  - apiGroups: [larder.dev]
    resources: [cacheclusters/status, namedcaches/status, cacheregions/status, tierpolicies/status]
    verbs: [patch]
  # The default one for a NamedCache that has none.
  - {apiGroups: [larder.dev], resources: [cacheclusters], verbs: [create]}
  # Members, and their scale-unit annotation.
  - {apiGroups: [""], resources: [pods], verbs: [list, watch, patch]}
  - {apiGroups: [""], resources: [nodes], verbs: [list, watch]}
  # It asks only for those labelled larder.dev/credentials, but RBAC cannot say so.
  - {apiGroups: [""], resources: [secrets], verbs: [list, watch]}
  # Partition maps.
  - {apiGroups: [""], resources: [configmaps], verbs: [get, create, update, delete]}
  - {apiGroups: [events.k8s.io], resources: [events], verbs: [create, patch]}
  - {apiGroups: [authentication.k8s.io], resources: [tokenreviews], verbs: [create]}
  - apiGroups: [admissionregistration.k8s.io]
    resources: [mutatingwebhookconfigurations]
    resourceNames: [{{ .Release.Name | quote }}]
    verbs: [get, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ .Release.Name }}
  {{- include "larder.labels" . | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ .Release.Name | quote }}}
subjects:
  - {kind: ServiceAccount, name: {{ .Release.Name | quote }}, namespace: {{ .Release.Namespace | quote }}}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "larder.metadata" . | nindent 2 }}
rules:
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [get, create, update]}
  # The certificate authority.
  - {apiGroups: [""], resources: [secrets], verbs: [create]}
  - {apiGroups: [""], resources: [secrets], resourceNames: ["{{ .Release.Name }}-authority"], verbs: [get]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "larder.metadata" . | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ .Release.Name | quote }}}
subjects:
  - {kind: ServiceAccount, name: {{ .Release.Name | quote }}, namespace: {{ .Release.Namespace | quote }}}
