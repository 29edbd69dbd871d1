# One image holds the operator and the sidecar. Every namespace that has a cache must be able to pull it.
image:
  repository: larder
  # The chart's appVersion when empty.
  tag: ""
  pullPolicy: IfNotPresent

# The rest concerns the operator's own pod.
imagePullSecrets: []
# error, warn, info or debug.
logLevel: info
resources:
  requests: {cpu: 50m, memory: 64Mi}
  limits: {memory: 512Mi}
nodeSelector: {}
tolerations: []
