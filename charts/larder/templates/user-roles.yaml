{{- /* Kubernetes adds these to its own roles: view to edit, and edit to admin. */ -}}
{{- $verbs := dict "view" (list "get" "list" "watch") "edit" (list "create" "update" "patch" "delete" "deletecollection") }}
{{- range $role := list "view" "edit" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "larder.name" $ }}-{{ $role }}
  {{- include "larder.labels" $ | nindent 2 }}
    rbac.authorization.k8s.io/aggregate-to-{{ $role }}: "true"
rules:
  - apiGroups: [larder.dev]
    resources: [cacheclusters, cacheclusters/scale, namedcaches, cacheregions, tierpolicies]
    verbs: {{ toJson (index $verbs $role) }}
{{- end }}
