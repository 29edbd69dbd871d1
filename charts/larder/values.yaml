# One image holds the operator and the sidecar. Every namespace that has a cache must be able to pull it.
image:
  repository: larder
  # The chart's appVersion when empty.
  tag: ""
  pullPolicy: IfNotPresent

# The only namespaces that may have caches, and that the operator has rights in. Empty for all.
watchNamespaces: []

# Install the CRDs, and upgrade them with the chart. Uninstalling never deletes them.
crds:
  install: true

# Each is renewed after a third of its life.
certificates:
  lifetime: 24h
  authorityLifetime: 87600h

# json or text, for the operator and the sidecars.
logFormat: json

monitoring:
  # A PodMonitor and a PrometheusRule, which need the Prometheus Operator's CRDs.
  prometheusOperator: false
  # A ConfigMap that Grafana's sidecar picks up.
  dashboard: false
  # Further labels for all of these.
  labels: {}

# Lets only members reach the operator's control port.
networkPolicy:
  enabled: false

# The rest concerns the operator's own pods.
replicas: 2
imagePullSecrets: []
# error, warn, info or debug.
logLevel: info
resources:
  requests: {cpu: 50m, memory: 64Mi}
  limits: {memory: 512Mi}
nodeSelector: {}
tolerations: []
priorityClassName: ""
