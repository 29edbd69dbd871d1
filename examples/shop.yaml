# Two caches for a shop, as `make run` starts them. Values in brackets are the defaults.
apiVersion: larder.dev/v1alpha1
kind: CacheCluster
metadata:
  name: shop
spec:
  memory: 256Mi                 # each sidecar's limit [256Mi]
  failureTimeout: 2s            # [2s]
  topology:
    levels:                     # outermost first [region, zone, host]
      - {name: region, nodeLabel: topology.kubernetes.io/region}
      - {name: zone, nodeLabel: topology.kubernetes.io/zone}
      - {name: rack, nodeLabel: example.com/rack}
      - {name: host, nodeLabel: kubernetes.io/hostname}
    nodeRules:
      - matchLabels: {karpenter.sh/capacity-type: spot}
        failureProbability: 0.05
---
apiVersion: larder.dev/v1alpha1
kind: NamedCache
metadata:
  name: sessions
spec:
  cluster: shop
  redisDatabase: 0
  copies: 2                     # the primary included [2]
  ttl: 30m                      # for writes that give none
  eviction: Adaptive            # any item may go; or LRU, LFU, None [Volatile]
  placement:
    minSeparation: zone
    maxLoad: 0.9
---
apiVersion: larder.dev/v1alpha1
kind: CacheRegion
metadata:
  name: admins
spec:
  cache: sessions
  keyPrefix: "admin:"
  colocate: true                # one partition holds all of it
  ttl: 2h                       # also parent, eviction, maxMemory, domain
---
apiVersion: larder.dev/v1alpha1
kind: NamedCache
metadata:
  name: catalog
spec:
  cluster: shop
  redisDatabase: 1
  copies: 3
  nearCache: {maxMemory: 16Mi, maxStaleness: 1s}  # each pod also keeps what it has read [off]
  tierPolicy: catalog-store
---
apiVersion: larder.dev/v1alpha1
kind: TierPolicy
metadata:
  name: catalog-store
spec:
  write: Behind                 # or Through, OnOffload, Never [Behind]
  maxDelay: 2s                  # [2s]
  offload: {targetUsage: 70}    # above this percentage of memory, cold items are left to the store
  tiers:
    - objectStore:
        url: file://catalog     # a folder under .larder; on Kubernetes use postgres, as in kubernetes.yaml
