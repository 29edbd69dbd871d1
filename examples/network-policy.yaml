# What the members of the cluster `shop` need in a namespace that denies traffic by default. Add their stores.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: larder-shop
spec:
  podSelector:
    matchLabels: {larder.dev/cluster: shop}
  policyTypes: [Ingress, Egress]
  ingress:
    # Peers.
    - from: [{podSelector: {matchLabels: {larder.dev/cluster: shop}}}]
      ports: [{port: 7602}]
    # Metrics, for Prometheus and `larder status`.
    - ports: [{port: 7603}]
  egress:
    - to: [{podSelector: {matchLabels: {larder.dev/cluster: shop}}}]
      ports: [{port: 7602}]
    # The operator. If it has hostNetwork, give the nodes' addresses in an ipBlock instead.
    - to:
        - namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: larder-system}}
          podSelector: {matchLabels: {app.kubernetes.io/name: larder}}
      ports: [{port: 7604}]
    # DNS, to find it.
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
