# One image holds the operator and the sidecar. Every namespace that has a cache must be able to pull it.
image:
  repository: larder
  # The chart's appVersion when empty.
  tag: ""
  pullPolicy: IfNotPresent
# For the operator, the sidecars and dedicated members. Each Secret must also be in every namespace that has a cache.
imagePullSecrets: []

# The name of the chart's objects, if not the release's. Changing it later strands the running members.
fullnameOverride: ""

# The only namespaces that may have caches, and that the operator has rights in. Empty for all.
watchNamespaces: []

# The hosts beyond loopback that a TierPolicy may have sidecars call: HOST, HOST:PORT or *.DOMAIN.
allowedStoreHosts: []

# Install the CRDs, and upgrade them with the chart. Uninstalling never deletes them.
crds:
  install: true

# Each is renewed after a third of its life.
certificates:
  lifetime: 24h
  authorityLifetime: 87600h

# json or text, for the operator and the sidecars.
logFormat: json
# error, warn, info or debug. Info when empty. A pod's annotation larder.dev/log-level comes first.
sidecarLogLevel: ""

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
# The API server must reach the webhook's. A private GKE cluster lets it reach only 443 and 10250.
ports: {webhook: 9443, control: 7604, metrics: 8080}
# For an API server that cannot reach the pod network. The ports must then be free on the nodes.
hostNetwork: false
podLabels: {}
podAnnotations: {}
# error, warn, info or debug.
logLevel: info
resources:
  requests: {cpu: 50m, memory: 64Mi}
  limits: {memory: 512Mi}
nodeSelector: {}
tolerations: []
# A podAntiAffinity replaces the chart's own, which keeps the replicas apart.
affinity: {}
priorityClassName: ""
