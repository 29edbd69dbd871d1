{{- define "larder.name" -}}
{{ .Values.fullnameOverride | default .Release.Name }}
{{- end }}

{{- define "larder.selector" -}}
app.kubernetes.io/name: larder
app.kubernetes.io/instance: {{ .Release.Name }}
{{- end }}

{{- define "larder.labels" -}}
labels:
  {{- include "larder.selector" . | nindent 2 }}
  app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
  app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{/* The metadata of a namespaced object. */}}
{{- define "larder.metadata" -}}
name: {{ include "larder.name" . }}
namespace: {{ .Release.Namespace }}
{{ include "larder.labels" . }}
{{- end }}

{{- define "larder.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{/* A selector for the namespaces that may have caches. */}}
{{- define "larder.namespaces" -}}
{{- if .Values.watchNamespaces -}}
{matchExpressions: [{key: kubernetes.io/metadata.name, operator: In, values: {{ toJson .Values.watchNamespaces }}}]}
{{- else -}}
{}
{{- end -}}
{{- end }}
