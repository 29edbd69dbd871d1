# Generated from charts/larder by `scripts/chart write`.
---
{apiVersion: v1, kind: Namespace, metadata: {name: larder-system}}
---
# Source: larder/templates/operator.yaml
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: larder
  namespace: larder-system
  labels:
    app.kubernetes.io/name: larder
    app.kubernetes.io/instance: larder
    app.kubernetes.io/version: "0.2.0"
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: larder
      app.kubernetes.io/instance: larder
---
# Source: larder/templates/rbac.yaml
# docs/security.md gives the reason for each permission.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: larder
  namespace: larder-system
  labels:
    app.kubernetes.io/name: larder
    app.kubernetes.io/instance: larder
    app.kubernetes.io/version: "0.2.0"
---
# Source: larder/templates/crds.yaml
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: cacheclusters.larder.dev
spec:
  group: larder.dev
  names:
    categories:
    - larder
    kind: CacheCluster
    plural: cacheclusters
    singular: cachecluster
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.members
      name: Members
      type: integer
    - jsonPath: .status.membersNeeded
      name: Needs
      priority: 1
      type: integer
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: The pods that hold a set of caches. The operator makes one with
          default settings for a NamedCache that has none.
        properties:
          spec:
            default: {}
            description: Settings for the pods that carry the label `larder.dev/cluster`
              with this name.
            properties:
              cpu:
                default: 1
                description: The CPU limit of each sidecar in cores, and so its number
                  of threads. A change reaches new pods.
                format: int32
                maximum: 64
                minimum: 1
                type: integer
              dedicated:
                default:
                  maxAutomatic: 100
                  replicas: 0
                description: Members that the operator runs, with no application beside
                  them.
                properties:
                  maxAutomatic:
                    default: 100
                    description: |-
                      How many more the operator may start while the application's pods cannot hold the data. They only replace room
                      that has gone, or give an only pod's data its second copy. With 0 it starts none.
                    format: int32
                    maximum: 1000
                    minimum: 0
                    type: integer
                  replicas:
                    default: 0
                    description: How many always run, and add to the cluster's room.
                      `kubectl scale` sets this.
                    format: int32
                    maximum: 1000
                    minimum: 0
                    type: integer
                  template:
                    description: Settings for their pods, as in a Deployment. A change
                      replaces the pods one by one.
                    nullable: true
                    properties:
                      metadata:
                        description: What the pods are marked with.
                        nullable: true
                        properties:
                          annotations:
                            additionalProperties:
                              type: string
                            description: Larder's own annotations for pods work here
                              too.
                            type: object
                          labels:
                            additionalProperties:
                              type: string
                            description: Beside Larder's own, which win.
                            type: object
                        type: object
                      spec:
                        description: Where and as whom they run.
                        nullable: true
                        properties:
                          affinity:
                            description: As in a pod. A `podAntiAffinity` replaces
                              Larder's own, which spreads the members over the topology.
                            type: object
                            x-kubernetes-preserve-unknown-fields: true
                          imagePullSecrets:
                            description: Beside those of the operator's chart.
                            items:
                              properties:
                                name:
                                  description: The Secret's name.
                                  maxLength: 253
                                  minLength: 1
                                  type: string
                              required:
                              - name
                              type: object
                            type: array
                          nodeSelector:
                            additionalProperties:
                              type: string
                            description: The labels that a node must have.
                            type: object
                          priorityClassName:
                            description: The pods' PriorityClass.
                            nullable: true
                            type: string
                          serviceAccountName:
                            description: The identity with which members reach a cloud's
                              object storage.
                            nullable: true
                            type: string
                          terminationGracePeriodSeconds:
                            description: The time that a member has to hand over,
                              if not 120.
                            format: int32
                            minimum: 0
                            nullable: true
                            type: integer
                          tolerations:
                            description: The taints that a node may have.
                            items:
                              properties:
                                effect:
                                  description: '`NoSchedule`, `PreferNoSchedule` or
                                    `NoExecute`. Without one, all three.'
                                  nullable: true
                                  type: string
                                key:
                                  description: The taint's key. Without one, `Exists`
                                    matches every taint.
                                  nullable: true
                                  type: string
                                operator:
                                  description: '`Equal`, the default, or `Exists`.'
                                  nullable: true
                                  type: string
                                tolerationSeconds:
                                  description: How long a `NoExecute` taint is tolerated.
                                  format: int64
                                  nullable: true
                                  type: integer
                                value:
                                  description: The taint's value.
                                  nullable: true
                                  type: string
                              type: object
                            type: array
                        type: object
                    type: object
                type: object
              failureTimeout:
                default: 2s
                description: How long a member may be silent before its partitions
                  fail over.
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: must be a duration such as 500ms, 2s or 1h30m
                  rule: self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$')
              memory:
                default: 256Mi
                description: The memory limit of each sidecar, from which its budget
                  for data is derived. A change reaches new pods.
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: must be a size such as 256Mi or 1Gi
                  rule: self.matches('^[0-9]+([.][0-9]+)?([KMGT]i|[kMGT])?$')
              topology:
                default:
                  levels:
                  - name: region
                    nodeLabel: topology.kubernetes.io/region
                  - name: zone
                    nodeLabel: topology.kubernetes.io/zone
                  - name: host
                    nodeLabel: kubernetes.io/hostname
                description: How to tell which members may fail together.
                properties:
                  levels:
                    default:
                    - name: region
                      nodeLabel: topology.kubernetes.io/region
                    - name: zone
                      nodeLabel: topology.kubernetes.io/zone
                    - name: host
                      nodeLabel: kubernetes.io/hostname
                    description: Outermost first. Nodes without a level's label share
                      one unknown unit of it.
                    items:
                      properties:
                        name:
                          description: What status, `minSeparation` and `domain` call
                            this level.
                          maxLength: 63
                          minLength: 1
                          type: string
                          x-kubernetes-validations:
                          - message: member and none are reserved
                            rule: self != 'member' && self != 'none'
                        nodeLabel:
                          description: The node label whose value names a node's unit
                            of this level.
                          maxLength: 317
                          minLength: 1
                          type: string
                      required:
                      - name
                      - nodeLabel
                      type: object
                    maxItems: 16
                    type: array
                    x-kubernetes-validations:
                    - message: each level needs a name of its own
                      rule: self.all(a, self.exists_one(b, b.name == a.name))
                  nodeRules:
                    description: What is known of how likely nodes are to fail. The
                      first rule that matches a node applies.
                    items:
                      properties:
                        failureProbability:
                          description: |-
                            A member on such a node gets that much less of a share of copies, and none above a cache's
                            `maxFailureProbability`.
                          format: double
                          maximum: 1
                          minimum: 0
                          type: number
                        matchLabels:
                          additionalProperties:
                            type: string
                          description: The labels that a node must all have.
                          type: object
                      required:
                      - failureProbability
                      - matchLabels
                      type: object
                    maxItems: 64
                    type: array
                type: object
            type: object
            x-kubernetes-validations:
            - fieldPath: .memory
              message: must be at least 64Mi
              rule: '!has(self.memory) || !isQuantity(self.memory) || !quantity(self.memory).isLessThan(quantity(''64Mi''))'
            - fieldPath: .failureTimeout
              message: must be from 200ms to 5m
              rule: '!has(self.failureTimeout) || (duration(self.failureTimeout) >=
                duration(''200ms'') && duration(self.failureTimeout) <= duration(''5m''))'
          status:
            description: What the operator sees.
            nullable: true
            properties:
              automaticReplicas:
                description: How many dedicated members the operator has asked for
                  by itself.
                format: int32
                minimum: 0
                nullable: true
                type: integer
              conditions:
                description: '`Ready`, and others that say what falls short and why.'
                items:
                  description: Condition contains details for one aspect of the current
                    state of this API Resource.
                  properties:
                    lastTransitionTime:
                      description: lastTransitionTime is the last time the condition
                        transitioned from one status to another. This should be when
                        the underlying condition changed.  If that is not known, then
                        using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: message is a human readable message indicating
                        details about the transition. This may be an empty string.
                      type: string
                    observedGeneration:
                      description: observedGeneration represents the .metadata.generation
                        that the condition was set based upon. For instance, if .metadata.generation
                        is currently 12, but the .status.conditions[x].observedGeneration
                        is 9, the condition is out of date with respect to the current
                        state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: reason contains a programmatic identifier indicating
                        the reason for the condition's last transition. Producers
                        of specific condition types may define expected values and
                        meanings for this field, and whether the values are considered
                        a guaranteed API. The value should be a CamelCase string.
                        This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              dedicatedReplicas:
                description: The pods of all dedicated members.
                format: int32
                minimum: 0
                nullable: true
                type: integer
              dedicatedSelector:
                description: The label selector for them.
                nullable: true
                type: string
              down:
                description: Members that are out of reach.
                format: int32
                minimum: 0
                nullable: true
                type: integer
              draining:
                description: Members that are handing their copies over.
                format: int32
                minimum: 0
                nullable: true
                type: integer
              fewestMembers:
                description: How many it needs for one copy. With fewer, data is lost.
                format: int32
                minimum: 0
                nullable: true
                type: integer
              members:
                description: Members that are serving, clients included.
                format: int32
                minimum: 0
                nullable: true
                type: integer
              membersNeeded:
                description: How many members of the present size the data needs for
                  all its copies, with headroom for writes.
                format: int32
                minimum: 0
                nullable: true
                type: integer
              observedGeneration:
                description: The generation of the spec that this status speaks of.
                format: int64
                nullable: true
                type: integer
              phase:
                description: How things stand, in a few words for people. Tools should
                  read the conditions.
                nullable: true
                type: string
            type: object
        required:
        - spec
        title: CacheCluster
        type: object
        x-kubernetes-validations:
        - message: the name must be at most 63 lower-case letters, digits and hyphens
          rule: self.metadata.name.matches('^[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?$')
    served: true
    storage: true
    subresources:
      scale:
        labelSelectorPath: .status.dedicatedSelector
        specReplicasPath: .spec.dedicated.replicas
        statusReplicasPath: .status.dedicatedReplicas
      status: {}
---
# Source: larder/templates/crds.yaml
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: cacheregions.larder.dev
spec:
  group: larder.dev
  names:
    categories:
    - larder
    kind: CacheRegion
    plural: cacheregions
    singular: cacheregion
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.cache
      name: Cache
      type: string
    - jsonPath: .spec.keyPrefix
      name: Prefix
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A group of a cache's keys with settings of its own.
        properties:
          spec:
            description: Which keys belong to the region, and what is different for
              them.
            properties:
              cache:
                description: The name of the NamedCache. Immutable.
                maxLength: 253
                minLength: 1
                type: string
                x-kubernetes-validations:
                - message: cannot be changed
                  rule: self == oldSelf
              colocate:
                default: false
                description: |-
                  Keep the whole region in one partition, so keep it small. Keys that exist are moved there, and back when this is
                  turned off or the region is deleted.
                type: boolean
              domain:
                additionalProperties:
                  type: string
                description: |-
                  Pins its primaries to nodes with these labels, given by level: `{zone: eu-west-1a}`. Without `colocate`, it lies
                  in a sixteenth of the partitions, which the members there share. Keys that exist are moved as with `colocate`.
                type: object
              eviction:
                description: Which of its items make room. Without it, as in the parent
                  or the cache.
                enum:
                - Adaptive
                - LRU
                - LFU
                - None
                - Volatile
                - null
                nullable: true
                type: string
              keyPrefix:
                description: |-
                  Keys that start with this are in the region. Of several prefixes that match, the longest counts. Without one,
                  the region is reached only by its name, through gRPC. Immutable.
                maxLength: 256
                minLength: 1
                nullable: true
                type: string
              maxMemory:
                description: The most that it may take in any one member, with its
                  secondary copies and the regions nested in it.
                maxLength: 32
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: must be a size such as 256Mi or 1Gi
                  rule: self.matches('^[0-9]+([.][0-9]+)?([KMGT]i|[kMGT])?$')
              parent:
                description: |-
                  The region of the same cache that this one is nested in, and inherits from. Without it, the region whose
                  `keyPrefix` is the longest beginning of this one's, if there is one.
                maxLength: 253
                minLength: 1
                nullable: true
                type: string
              ttl:
                description: The lifetime of a write that gives none. Without it,
                  that of the parent or the cache.
                maxLength: 32
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: must be a duration such as 500ms, 2s or 1h30m
                  rule: self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$')
            required:
            - cache
            type: object
            x-kubernetes-validations:
            - fieldPath: .ttl
              message: must be at least 1ms
              rule: '!has(self.ttl) || duration(self.ttl) >= duration(''1ms'')'
            - fieldPath: .keyPrefix
              message: cannot be changed
              rule: 'has(self.keyPrefix) ? has(oldSelf.keyPrefix) && self.keyPrefix
                == oldSelf.keyPrefix : !has(oldSelf.keyPrefix)'
            - fieldPath: .maxMemory
              message: must be at least 64Ki
              rule: '!has(self.maxMemory) || !isQuantity(self.maxMemory) || !quantity(self.maxMemory).isLessThan(quantity(''64Ki''))'
          status:
            description: What the operator sees.
            nullable: true
            properties:
              conditions:
                description: '`Ready`, and others that say what falls short and why.'
                items:
                  description: Condition contains details for one aspect of the current
                    state of this API Resource.
                  properties:
                    lastTransitionTime:
                      description: lastTransitionTime is the last time the condition
                        transitioned from one status to another. This should be when
                        the underlying condition changed.  If that is not known, then
                        using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: message is a human readable message indicating
                        details about the transition. This may be an empty string.
                      type: string
                    observedGeneration:
                      description: observedGeneration represents the .metadata.generation
                        that the condition was set based upon. For instance, if .metadata.generation
                        is currently 12, but the .status.conditions[x].observedGeneration
                        is 9, the condition is out of date with respect to the current
                        state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: reason contains a programmatic identifier indicating
                        the reason for the condition's last transition. Producers
                        of specific condition types may define expected values and
                        meanings for this field, and whether the values are considered
                        a guaranteed API. The value should be a CamelCase string.
                        This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              observedGeneration:
                description: The generation of the spec that this status speaks of.
                format: int64
                nullable: true
                type: integer
              partition:
                description: The partition that holds a co-located region.
                format: int32
                minimum: 0
                nullable: true
                type: integer
              phase:
                description: How things stand, in a few words for people. Tools should
                  read the conditions.
                nullable: true
                type: string
            type: object
        required:
        - spec
        title: CacheRegion
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
# Source: larder/templates/crds.yaml
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: namedcaches.larder.dev
spec:
  group: larder.dev
  names:
    categories:
    - larder
    kind: NamedCache
    plural: namedcaches
    singular: namedcache
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.cluster
      name: Cluster
      type: string
    - jsonPath: .status.redisDatabase
      name: Database
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.survives
      name: Survives
      type: string
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A cache that lives in the pods of a cluster, and that each of
          them reaches on localhost.
        properties:
          spec:
            description: What the cache holds and how safely.
            properties:
              cluster:
                description: The value of the label `larder.dev/cluster` on the pods
                  that hold and use this cache. Immutable.
                maxLength: 63
                type: string
                x-kubernetes-validations:
                - message: must be at most 63 lower-case letters, digits and hyphens
                  rule: self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?$')
                - message: cannot be changed
                  rule: self == oldSelf
              copies:
                default: 2
                description: How many members hold each partition, the primary included.
                  Only for `Partitioned`.
                format: int32
                maximum: 16
                minimum: 1
                type: integer
              eviction:
                default: Volatile
                description: |-
                  Which items make room when a member is full. `Volatile` takes only items that have a TTL, or that the store has.
                  `Adaptive`, `LRU` and `LFU` take any item, queues too; `Adaptive` blends recency and frequency, and resists scans.
                  With `None`, or nothing left to take, a full member refuses writes.
                enum:
                - Adaptive
                - LRU
                - LFU
                - None
                - Volatile
                type: string
              maxStaleness:
                description: 'With `Async`: reads go to the nearest copy, and never
                  miss a write that was acknowledged longer ago than this.'
                maxLength: 32
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: must be a duration such as 500ms, 2s or 1h30m
                  rule: self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$')
              mode:
                default: Partitioned
                description: |-
                  `Partitioned` keeps `copies` copies of each key. `Replicated` keeps one on every member. With `Local`
                  each pod keeps what it reads, in a near cache, and there is one copy besides to order the writes.
                enum:
                - Partitioned
                - Replicated
                - Local
                type: string
              nearCache:
                description: Each pod keeps what it has read from other members, until
                  it is changed. A pod reads its own writes.
                nullable: true
                properties:
                  maxMemory:
                    description: What it may take in each pod. A pod's near caches
                      share a quarter of its budget at most, which is the default.
                    maxLength: 32
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: must be a size such as 256Mi or 1Gi
                      rule: self.matches('^[0-9]+([.][0-9]+)?([KMGT]i|[kMGT])?$')
                  maxStaleness:
                    default: 1s
                    description: A read never misses a write that was acknowledged
                      longer ago than this.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 500ms, 2s or 1h30m
                      rule: self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$')
                type: object
                x-kubernetes-validations:
                - fieldPath: .maxStaleness
                  message: must be from 1ms to 24h
                  rule: duration(self.maxStaleness) >= duration('1ms') && duration(self.maxStaleness)
                    <= duration('24h')
                - fieldPath: .maxMemory
                  message: must be at least 64Ki
                  rule: '!has(self.maxMemory) || !isQuantity(self.maxMemory) || !quantity(self.maxMemory).isLessThan(quantity(''64Ki''))'
              partitions:
                default: 1024
                description: Into how many parts the keys are divided. Have several
                  for each member. Immutable.
                format: int32
                maximum: 16384
                minimum: 1
                type: integer
                x-kubernetes-validations:
                - message: cannot be changed
                  rule: self == oldSelf
              placement:
                default:
                  probes: 8
                  strategy: Farthest
                  weights: true
                description: Where copies go.
                properties:
                  maxFailureProbability:
                    description: A member whose node is likelier to fail than this,
                      by the cluster's `nodeRules`, holds no copies.
                    format: double
                    maximum: 1
                    minimum: 0
                    nullable: true
                    type: number
                  maxLatency:
                    description: A member whose median round trip to its peers is
                      above this takes no more copies.
                    maxLength: 32
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 500ms, 2s or 1h30m
                      rule: self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$')
                  maxLoad:
                    description: A member whose memory, CPU or request load is above
                      this takes no more copies.
                    format: double
                    maximum: 1
                    minimum: 0
                    nullable: true
                    type: number
                  minSeparation:
                    description: |-
                      The level at which a partition's copies should all differ. Where that cannot be had, they go as far apart as
                      they can, and the condition `Separated` says so.
                    maxLength: 63
                    minLength: 1
                    nullable: true
                    type: string
                  probes:
                    default: 8
                    description: How many members of a domain a partition probes before
                      a copy becomes an exception.
                    format: int32
                    maximum: 32
                    minimum: 1
                    type: integer
                  strategy:
                    default: Farthest
                    description: |-
                      `Farthest` puts a partition's copies as far apart as the topology allows. `Nearest` puts them as close
                      together as `minSeparation` allows, and without that on one host.
                    enum:
                    - Farthest
                    - Nearest
                    type: string
                  weights:
                    default: true
                    description: |-
                      Whether load, latency and failure probability lower a member's share of copies and primaries. Without them, the
                      balancer leaves the cache alone too.
                    type: boolean
                type: object
              readFrom:
                default: Nearest
                description: |-
                  `Nearest` reads from the closest copy that is in sync, and `Primary` always from the primary. Both are
                  linearizable. The secondaries of an `Async` cache lag, so they are read only with `maxStaleness`.
                enum:
                - Nearest
                - Primary
                type: string
              redisDatabase:
                description: |-
                  The number by which `SELECT` reaches this cache. Without one, a cache keeps the number that it has, and the
                  cluster's oldest gets 0 if no other cache asks for that or has had it. A number is given only while no other
                  cache has it, and its built-in database is empty.
                format: int32
                maximum: 65535
                minimum: 0
                nullable: true
                type: integer
              replication:
                default: Sync
                description: |-
                  `Sync` acknowledges a write when every copy has it. `Async` does so at once, and a failover may lose the
                  newest writes.
                enum:
                - Sync
                - Async
                type: string
              tierPolicy:
                description: |-
                  The name of the TierPolicy that gives this cache a store. It can be added, and what is in memory is then stored,
                  but not changed or taken away.
                maxLength: 253
                minLength: 1
                nullable: true
                type: string
              ttl:
                description: The lifetime of a write that gives none. Without it,
                  such items stay.
                maxLength: 32
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: must be a duration such as 500ms, 2s or 1h30m
                  rule: self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$')
            required:
            - cluster
            type: object
            x-kubernetes-validations:
            - fieldPath: .ttl
              message: must be at least 1ms
              rule: '!has(self.ttl) || duration(self.ttl) >= duration(''1ms'')'
            - fieldPath: .maxStaleness
              message: must be from 100ms to 1h
              rule: '!has(self.maxStaleness) || (duration(self.maxStaleness) >= duration(''100ms'')
                && duration(self.maxStaleness) <= duration(''1h''))'
            - fieldPath: .maxStaleness
              message: 'needs replication: Async and readFrom: Nearest, and no near
                cache'
              rule: '!has(self.maxStaleness) || (self.replication == ''Async'' &&
                self.readFrom == ''Nearest'' && self.mode != ''Local'' && !has(self.nearCache))'
            - fieldPath: .tierPolicy
              message: 'cannot be changed: what is cached would not match the new
                store'
              rule: '!has(oldSelf.tierPolicy) || (has(self.tierPolicy) && self.tierPolicy
                == oldSelf.tierPolicy)'
          status:
            description: What the operator sees.
            nullable: true
            properties:
              builtInDatabases:
                description: The built-in Redis databases whose keys this cache holds
                  besides its own.
                nullable: true
                type: string
              busiest:
                description: The partitions and keys that have had far more than their
                  share of requests in the last seconds.
                items:
                  properties:
                    keys:
                      description: Its busiest keys. A part of one that could be a
                        token or an address is cut short.
                      items:
                        type: string
                      type: array
                    partition:
                      description: The partition's number.
                      format: int32
                      minimum: 0
                      type: integer
                    perSecond:
                      description: Its requests in a second, rounded down to two digits.
                      format: int32
                      minimum: 0
                      type: integer
                  required:
                  - keys
                  - partition
                  - perSecond
                  type: object
                nullable: true
                type: array
              conditions:
                description: '`Ready`, and others that say what falls short and why.'
                items:
                  description: Condition contains details for one aspect of the current
                    state of this API Resource.
                  properties:
                    lastTransitionTime:
                      description: lastTransitionTime is the last time the condition
                        transitioned from one status to another. This should be when
                        the underlying condition changed.  If that is not known, then
                        using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: message is a human readable message indicating
                        details about the transition. This may be an empty string.
                      type: string
                    observedGeneration:
                      description: observedGeneration represents the .metadata.generation
                        that the condition was set based upon. For instance, if .metadata.generation
                        is currently 12, but the .status.conditions[x].observedGeneration
                        is 9, the condition is out of date with respect to the current
                        state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: reason contains a programmatic identifier indicating
                        the reason for the condition's last transition. Producers
                        of specific condition types may define expected values and
                        meanings for this field, and whether the values are considered
                        a guaranteed API. The value should be a CamelCase string.
                        This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              copiesInSync:
                description: Copies of partitions that are in sync.
                format: int32
                minimum: 0
                nullable: true
                type: integer
              copiesPending:
                description: Copies that fit on no member.
                format: int32
                minimum: 0
                nullable: true
                type: integer
              copiesWanted:
                description: How many there should be.
                format: int32
                minimum: 0
                nullable: true
                type: integer
              exceptions:
                description: Copies on a member that none of their probes finds.
                format: int32
                minimum: 0
                nullable: true
                type: integer
              observedGeneration:
                description: The generation of the spec that this status speaks of.
                format: int64
                nullable: true
                type: integer
              partitionsMoving:
                description: Partitions that are not yet where they are planned to
                  be.
                format: int32
                minimum: 0
                nullable: true
                type: integer
              phase:
                description: How things stand, in a few words for people. Tools should
                  read the conditions.
                nullable: true
                type: string
              redisDatabase:
                description: The number by which `SELECT` reaches the cache.
                format: int32
                minimum: 0
                nullable: true
                type: integer
              spanning:
                description: The keys whose transactions and scripts have spanned
                  partitions most in the last minute or two.
                items:
                  properties:
                    advice:
                      description: The CacheRegion that would keep them in one partition,
                        if one could.
                      type: string
                    perMinute:
                      description: How many there are in a minute, rounded down to
                        one digit.
                      format: int32
                      minimum: 0
                      type: integer
                    prefixes:
                      description: The prefix that all keys of these transactions
                        have, or else some of their own. A key without one has "".
                      items:
                        type: string
                      type: array
                  required:
                  - advice
                  - perMinute
                  - prefixes
                  type: object
                nullable: true
                type: array
              survives:
                description: The widest level of which one unit can be lost right
                  now without losing data; or `member`, or `none`.
                nullable: true
                type: string
            type: object
        required:
        - spec
        title: NamedCache
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
# Source: larder/templates/crds.yaml
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: tierpolicies.larder.dev
spec:
  group: larder.dev
  names:
    categories:
    - larder
    kind: TierPolicy
    plural: tierpolicies
    singular: tierpolicy
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.backlog
      name: Backlog
      type: integer
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: The disk and stores that caches offload to, load their misses
          from and commit their changes to.
        properties:
          spec:
            description: The tiers below memory, and when items go to them.
            properties:
              classes:
                description: |-
                  Items that are written otherwise than `write` says. The first that matches an item decides for it, and those
                  without a tag are looked at first.
                items:
                  description: It matches the items that have all it names.
                  properties:
                    keyPrefix:
                      description: The start of the key.
                      maxLength: 256
                      minLength: 1
                      nullable: true
                      type: string
                    region:
                      description: A CacheRegion's name, with those nested in it.
                      maxLength: 253
                      minLength: 1
                      nullable: true
                      type: string
                    tag:
                      description: A tag, with those beneath it.
                      maxLength: 255
                      minLength: 1
                      nullable: true
                      type: string
                    write:
                      description: '`Through` acknowledges a write when the store
                        has it. With `Never` the item lasts while it is cached.'
                      enum:
                      - Through
                      - Never
                      type: string
                  required:
                  - write
                  type: object
                  x-kubernetes-validations:
                  - message: give a tag, a region or a keyPrefix
                    rule: has(self.tag) || has(self.region) || has(self.keyPrefix)
                maxItems: 32
                type: array
              interval:
                default:
                  backOff: 0.4
                  ceiling: 2s
                  floor: 1ms
                  speedUp: 0.8
                  tolerance: 1.3
                description: How the time between a member's commits follows the store's
                  latency.
                properties:
                  backOff:
                    default: 0.4
                    description: The share by which it then grows at the floor. Nearer
                      the ceiling it grows less.
                    format: double
                    maximum: 10
                    minimum: 0
                    type: number
                  ceiling:
                    default: 2s
                    description: The longest. Make the two equal for a fixed interval.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 500ms, 2s or 1h30m
                      rule: self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$')
                  floor:
                    default: 1ms
                    description: The shortest interval.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 500ms, 2s or 1h30m
                      rule: self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$')
                  speedUp:
                    default: 0.8
                    description: What it is multiplied by while latency holds.
                    format: double
                    maximum: 1
                    minimum: 0
                    type: number
                  tolerance:
                    default: 1.3
                    description: Latency above this many times the best makes the
                      interval grow.
                    format: double
                    maximum: 10
                    minimum: 1
                    type: number
                type: object
                x-kubernetes-validations:
                - message: floor and ceiling must be from 1ms to 5s, in that order
                  rule: duration(self.floor) >= duration('1ms') && duration(self.floor)
                    <= duration(self.ceiling) && duration(self.ceiling) <= duration('5s')
              maxDelay:
                default: 2s
                description: The longest that a change waits to be committed while
                  the store is healthy.
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: must be a duration such as 500ms, 2s or 1h30m
                  rule: self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$')
              mode:
                default: Cache
                description: |-
                  `Cache`: each store keeps everything, and memory a copy of some of it. `Hierarchical`: an item that is read
                  back leaves the store, but only with `write: OnOffload` and `Sync` replication, where that breaks no promise.
                enum:
                - Cache
                - Hierarchical
                type: string
              offload:
                default:
                  halfLife: 1h
                  sizeWeight: 0.25
                  targetUsage: 70
                description: Which items leave memory, and when.
                properties:
                  halfLife:
                    default: 1h
                    description: After this long, an access counts half.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 500ms, 2s or 1h30m
                      rule: self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$')
                  rules:
                    description: The first that matches an item decides for it.
                    items:
                      description: It matches the items that have all it names.
                      properties:
                        action:
                          description: '`Pin` never offloads the item, though a full
                            member may evict it. `Archive` offloads it at once.'
                          enum:
                          - Pin
                          - Archive
                          type: string
                        keyPrefix:
                          description: The start of the key.
                          maxLength: 256
                          minLength: 1
                          nullable: true
                          type: string
                        region:
                          description: A CacheRegion's name, with those nested in
                            it.
                          maxLength: 253
                          minLength: 1
                          nullable: true
                          type: string
                        tag:
                          description: A tag, with those beneath it.
                          maxLength: 255
                          minLength: 1
                          nullable: true
                          type: string
                      required:
                      - action
                      type: object
                    maxItems: 32
                    type: array
                  sizeWeight:
                    default: 0.25
                    description: How much an item's size counts in whether it stays,
                      against how recently and often it is used.
                    format: double
                    maximum: 1
                    minimum: 0
                    type: number
                  targetUsage:
                    default: 70
                    description: The percentage of each member's budget that is kept
                      in use.
                    format: int32
                    maximum: 95
                    minimum: 5
                    type: integer
                type: object
                x-kubernetes-validations:
                - fieldPath: .halfLife
                  message: must be at least 1s
                  rule: duration(self.halfLife) >= duration('1s')
              tiers:
                description: The nearest first. A disk can be added in front, and
                  a store at the end. Where each lies cannot be changed.
                items:
                  properties:
                    disk:
                      description: 'Each member''s own volume: more room, and no durability.'
                      nullable: true
                      properties:
                        size:
                          description: What each cache may take in each member. A
                            pod's volume is sized when the pod is made.
                          maxLength: 32
                          type: string
                          x-kubernetes-validations:
                          - message: must be a size such as 256Mi or 1Gi
                            rule: self.matches('^[0-9]+([.][0-9]+)?([KMGT]i|[kMGT])?$')
                      required:
                      - size
                      type: object
                      x-kubernetes-validations:
                      - fieldPath: .size
                        message: must be at least 1Mi
                        rule: '!isQuantity(self.size) || !quantity(self.size).isLessThan(quantity(''1Mi''))'
                    http:
                      description: An application that loads and commits items itself.
                      nullable: true
                      properties:
                        secretRef:
                          description: |-
                            A Secret in this namespace with the label `larder.dev/credentials`. Its `token` is sent as a bearer token, and
                            its `ca.crt` is what an https:// server is verified by.
                          nullable: true
                          properties:
                            name:
                              description: The Secret's name.
                              maxLength: 253
                              minLength: 1
                              type: string
                          required:
                          - name
                          type: object
                        url:
                          description: |-
                            Calls go to `/load`, `/commit` and `/recent` beneath it. The host is `localhost`, a loopback address, or one of
                            the chart's `allowedStoreHosts`.
                          maxLength: 1024
                          type: string
                          x-kubernetes-validations:
                          - message: must be an http:// or https:// address, without
                              credentials or a query
                            rule: self.matches('^https?://([-a-z0-9.]+|\\[[0-9a-f:]+\\])(:[0-9]{1,5})?(/[-a-zA-Z0-9._~/]*)?$')
                      required:
                      - url
                      type: object
                    moveDown:
                      description: |-
                        For `postgres` before `objectStore`: writes go to the table alone, and old rows move to the bucket. Without
                        it, each store is given every change. It can be added and changed, but not taken away.
                      nullable: true
                      properties:
                        after:
                          description: A row moves when it has not been written or
                            read for this long.
                          maxLength: 32
                          nullable: true
                          type: string
                          x-kubernetes-validations:
                          - message: must be a duration such as 500ms, 2s or 1h30m
                            rule: self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$')
                        over:
                          description: The oldest rows move while a cache's keys and
                            values, with 100 bytes a row, come to more than this.
                          maxLength: 32
                          nullable: true
                          type: string
                          x-kubernetes-validations:
                          - message: must be a size such as 256Mi or 1Gi
                            rule: self.matches('^[0-9]+([.][0-9]+)?([KMGT]i|[kMGT])?$')
                      type: object
                      x-kubernetes-validations:
                      - message: give after, over or both
                        rule: has(self.after) || has(self.over)
                      - fieldPath: .after
                        message: must be at least 1s
                        rule: '!has(self.after) || duration(self.after) >= duration(''1s'')'
                    objectStore:
                      description: Items packed into archives.
                      nullable: true
                      properties:
                        account:
                          description: The Azure storage account, for `az://` without
                            a Secret, as with workload identity.
                          maxLength: 24
                          nullable: true
                          pattern: ^[a-z0-9]{3,24}$
                          type: string
                        endpoint:
                          description: The service's address, if it is not the cloud's
                            own, as for MinIO.
                          maxLength: 1024
                          nullable: true
                          type: string
                          x-kubernetes-validations:
                          - message: must be an http:// or https:// address
                            rule: self.matches('^https?://[-a-zA-Z0-9.:/_\\[\\]]+$')
                        packing:
                          default:
                            size: 4Mi
                          description: How items are packed.
                          properties:
                            size:
                              default: 4Mi
                              description: The items in one archive, before compression.
                                It is held to 1/64 of the member's memory.
                              maxLength: 32
                              type: string
                              x-kubernetes-validations:
                              - message: must be a size such as 256Mi or 1Gi
                                rule: self.matches('^[0-9]+([.][0-9]+)?([KMGT]i|[kMGT])?$')
                          type: object
                          x-kubernetes-validations:
                          - fieldPath: .size
                            message: must be from 64Ki to 64Mi
                            rule: '!isQuantity(self.size) || (!quantity(self.size).isLessThan(quantity(''64Ki''))
                              && !quantity(self.size).isGreaterThan(quantity(''64Mi'')))'
                        region:
                          description: The region of an S3 bucket, if not us-east-1.
                          maxLength: 63
                          minLength: 1
                          nullable: true
                          pattern: ^[-a-z0-9]+$
                          type: string
                        secretRef:
                          description: |-
                            A Secret in this namespace with the label `larder.dev/credentials`. It has `AWS_ACCESS_KEY_ID` and
                            `AWS_SECRET_ACCESS_KEY`; or `GOOGLE_SERVICE_ACCOUNT_KEY`; or `AZURE_STORAGE_ACCOUNT_NAME` and
                            `AZURE_STORAGE_ACCOUNT_KEY`. Without one, the pod's own cloud identity is used.
                          nullable: true
                          properties:
                            name:
                              description: The Secret's name.
                              maxLength: 253
                              minLength: 1
                              type: string
                          required:
                          - name
                          type: object
                        url:
                          description: |-
                            `s3://BUCKET/FOLDER`, `gs://BUCKET/FOLDER` or `az://CONTAINER/FOLDER`. `file://PATH` is a directory, for
                            `larder dev`, under whose state folder a relative path lies.
                          maxLength: 1024
                          type: string
                          x-kubernetes-validations:
                          - message: must begin with s3://, gs://, az:// or file://
                            rule: self.matches('^((s3|gs|az)://[^/]|file://.)')
                      required:
                      - url
                      type: object
                      x-kubernetes-validations:
                      - fieldPath: .account
                        message: is for az:// without a secretRef
                        rule: '!has(self.account) || (self.url.startsWith(''az://'')
                          && !has(self.secretRef))'
                    postgres:
                      description: A table that Larder creates and owns, or with `mapping`
                        one of yours.
                      nullable: true
                      properties:
                        follow:
                          description: |-
                            A row that another program changes shows within a second. The table needs the trigger that `larder trigger`
                            prints. Behind a pooler in transaction mode, the Secret needs a `listenUrl` that goes past it.
                          type: boolean
                        mapping:
                          description: The table is yours, and each row reads as a
                            hash.
                          nullable: true
                          properties:
                            columns:
                              description: The columns that are the hash's fields.
                                One that is NULL is left out.
                              items:
                                maxLength: 63
                                minLength: 1
                                type: string
                              maxItems: 63
                              minItems: 1
                              type: array
                              x-kubernetes-list-type: set
                            key:
                              description: The column whose value, as text, is the
                                item's key. It must be unique.
                              maxLength: 63
                              minLength: 1
                              type: string
                            keys:
                              description: |-
                                In place of `key`, the columns of a composite key. The item's key is their values with `:` between them, and
                                with `\` before any `:` or `\` in a value.
                              items:
                                maxLength: 63
                                minLength: 1
                                type: string
                              maxItems: 16
                              minItems: 1
                              type: array
                          required:
                          - columns
                          type: object
                          x-kubernetes-validations:
                          - fieldPath: .key
                            message: give exactly one of key and keys
                            rule: has(self.key) != has(self.keys)
                          - fieldPath: .columns
                            message: must not have the key
                            rule: '!(has(self.key) && self.key in self.columns) &&
                              !(has(self.keys) && self.keys.exists(key, key in self.columns))'
                          - fieldPath: .keys
                            message: has a name twice
                            rule: '!has(self.keys) || self.keys.all(key, self.keys.exists_one(other,
                              other == key))'
                        maxConnections:
                          description: |-
                            The most connections that all members of a cluster together open with this Secret. Where policies share a
                            Secret, the lowest counts. The default is 32.
                          format: int32
                          maximum: 10000
                          minimum: 2
                          nullable: true
                          type: integer
                        schema:
                          description: The table's schema, if the search path should
                            not decide.
                          maxLength: 63
                          minLength: 1
                          nullable: true
                          type: string
                        secretRef:
                          description: |-
                            A Secret in this namespace with the label `larder.dev/credentials`. It has the key `url`, or the keys `host`,
                            `port`, `dbname`, `username` and `password`, as CloudNativePG's app Secret does. With `ca.crt`, the server's
                            certificate is verified.
                          properties:
                            name:
                              description: The Secret's name.
                              maxLength: 253
                              minLength: 1
                              type: string
                          required:
                          - name
                          type: object
                        table:
                          description: The table's name, used exactly as written.
                            Several caches may share one that Larder owns.
                          maxLength: 63
                          minLength: 1
                          type: string
                      required:
                      - secretRef
                      - table
                      type: object
                      x-kubernetes-validations:
                      - fieldPath: .follow
                        message: needs a mapping
                        rule: '!has(self.follow) || !self.follow || has(self.mapping)'
                  type: object
                  x-kubernetes-validations:
                  - message: give exactly one of disk, postgres and objectStore, or
                      else http
                    rule: '[has(self.disk), has(self.postgres), has(self.objectStore),
                      has(self.http)].exists_one(given, given)'
                  - fieldPath: .moveDown
                    message: is for postgres
                    rule: '!has(self.moveDown) || has(self.postgres)'
                maxItems: 4
                minItems: 1
                type: array
                x-kubernetes-validations:
                - message: only the first tier can be a disk
                  rule: 'self.filter(tier, has(tier.disk)).size() == (has(self[0].disk)
                    ? 1 : 0)'
                - message: 'cannot be changed: what is cached would not match the
                    new store'
                  rule: '[has(self[0].disk) && !has(oldSelf[0].disk) ? 1 : 0].all(n,
                    self.size() >= oldSelf.size() + n && [0, 1, 2, 3].all(i, i >=
                    oldSelf.size() || [self[i + n]].all(t, (has(t.disk) && has(oldSelf[i].disk))
                    || (has(t.http) && has(oldSelf[i].http)) || (has(t.objectStore)
                    && has(oldSelf[i].objectStore) && t.objectStore.url == oldSelf[i].objectStore.url
                    && (!has(t.objectStore.account) || !has(oldSelf[i].objectStore.account)
                    || t.objectStore.account == oldSelf[i].objectStore.account)) ||
                    (has(t.postgres) && has(oldSelf[i].postgres) && t.postgres.table
                    == oldSelf[i].postgres.table && (has(t.postgres.schema) ? t.postgres.schema
                    : '''') == (has(oldSelf[i].postgres.schema) ? oldSelf[i].postgres.schema
                    : '''') && (has(t.postgres.mapping) ? has(oldSelf[i].postgres.mapping)
                    && t.postgres.mapping == oldSelf[i].postgres.mapping : !has(oldSelf[i].postgres.mapping))))))'
                - message: 'moveDown cannot be taken away: as a mirror, the bucket
                    would bring deleted items back'
                  rule: '!oldSelf.exists(tier, has(tier.moveDown)) || self.exists(tier,
                    has(tier.moveDown))'
              warmUp:
                default:
                  rate: 50000
                description: How a partition that starts empty is filled from the
                  store, in the background.
                properties:
                  rate:
                    default: 50000
                    description: How many items all members of a cache together load
                      in a second.
                    format: int32
                    maximum: 10000000
                    minimum: 1
                    type: integer
                  when:
                    description: |-
                      `AfterLoss` leaves a new cache cold, until it has once lost every copy of a partition. That is the default for
                      a mapped table and an application, and `Always` for other stores.
                    enum:
                    - Always
                    - AfterLoss
                    - Never
                    - null
                    nullable: true
                    type: string
                type: object
              write:
                description: |-
                  `Through` acknowledges a write when the store has it. `Behind` does so when every copy has it, and commits it
                  within `maxDelay`. `OnOffload` commits an item only when it leaves memory. With `Never` the store is only
                  read, and changes last while they are cached. The default is `Behind`, and `Never` for a mapped table.
                enum:
                - Through
                - Behind
                - OnOffload
                - Never
                - null
                nullable: true
                type: string
            required:
            - tiers
            type: object
            x-kubernetes-validations:
            - fieldPath: .maxDelay
              message: must be from 1ms to 1h
              rule: duration(self.maxDelay) >= duration('1ms') && duration(self.maxDelay)
                <= duration('1h')
            - fieldPath: .write
              message: needs a store; a disk is written only on offload
              rule: '!has(self.write) || self.write == ''OnOffload'' || self.tiers.exists(tier,
                !has(tier.disk))'
            - fieldPath: .mode
              message: Hierarchical takes one store; to have items move between two,
                give moveDown
              rule: self.mode == 'Cache' || self.tiers.filter(tier, !has(tier.disk)).size()
                <= 1
            - fieldPath: .tiers
              message: a mapped table must be the only store, in mode Cache
              rule: '!self.tiers.exists(tier, has(tier.postgres) && has(tier.postgres.mapping))
                || (self.mode == ''Cache'' && self.tiers.filter(tier, !has(tier.disk)).size()
                == 1)'
            - fieldPath: .tiers
              message: an application must be the only store, in mode Cache
              rule: '!self.tiers.exists(tier, has(tier.http)) || (self.mode == ''Cache''
                && self.tiers.filter(tier, !has(tier.disk)).size() == 1)'
            - fieldPath: .tiers
              message: 'moveDown takes two stores: postgres, and then objectStore'
              rule: '!self.tiers.exists(tier, has(tier.moveDown)) || (self.tiers.filter(tier,
                !has(tier.disk)).size() == 2 && has(self.tiers[self.tiers.size() -
                1].objectStore))'
            - fieldPath: .classes
              message: need a store that is written
              rule: '!has(self.classes) || self.classes.size() == 0 || (self.tiers.exists(tier,
                !has(tier.disk)) && (has(self.write) ? self.write != ''Never'' : !self.tiers.exists(tier,
                has(tier.postgres) && has(tier.postgres.mapping))))'
            - fieldPath: .classes
              message: Never is not for a mapped table, nor with a tag for an application
              rule: '!has(self.classes) || self.classes.all(it, it.write != ''Never''
                || !self.tiers.exists(tier, (has(tier.postgres) && has(tier.postgres.mapping))
                || (has(tier.http) && has(it.tag))))'
          status:
            description: What the operator sees.
            nullable: true
            properties:
              backlog:
                description: Changes that are due and that the store does not have,
                  over all the caches that use the policy.
                format: int64
                nullable: true
                type: integer
              conditions:
                description: '`Ready`, and others that say what falls short and why.'
                items:
                  description: Condition contains details for one aspect of the current
                    state of this API Resource.
                  properties:
                    lastTransitionTime:
                      description: lastTransitionTime is the last time the condition
                        transitioned from one status to another. This should be when
                        the underlying condition changed.  If that is not known, then
                        using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: message is a human readable message indicating
                        details about the transition. This may be an empty string.
                      type: string
                    observedGeneration:
                      description: observedGeneration represents the .metadata.generation
                        that the condition was set based upon. For instance, if .metadata.generation
                        is currently 12, but the .status.conditions[x].observedGeneration
                        is 9, the condition is out of date with respect to the current
                        state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: reason contains a programmatic identifier indicating
                        the reason for the condition's last transition. Producers
                        of specific condition types may define expected values and
                        meanings for this field, and whether the values are considered
                        a guaranteed API. The value should be a CamelCase string.
                        This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              itemsUnsaved:
                description: Items that were in memory before the store was added,
                  and are yet to be stored.
                format: int64
                nullable: true
                type: integer
              itemsWarmed:
                description: Items that the members which are running have loaded
                  for that.
                format: int64
                nullable: true
                type: integer
              observedGeneration:
                description: The generation of the spec that this status speaks of.
                format: int64
                nullable: true
                type: integer
              oldestDirtySeconds:
                description: How long the oldest of them has been due.
                format: int64
                nullable: true
                type: integer
              partitionsWarming:
                description: Partitions that have started empty and are being filled
                  from the store.
                format: int64
                nullable: true
                type: integer
              phase:
                description: How things stand, in a few words for people. Tools should
                  read the conditions.
                nullable: true
                type: string
              rejected:
                description: Changes that the store has refused to the members that
                  are running.
                format: int64
                nullable: true
                type: integer
            type: object
        required:
        - spec
        title: TierPolicy
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
# Source: larder/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: larder
  labels:
    app.kubernetes.io/name: larder
    app.kubernetes.io/instance: larder
    app.kubernetes.io/version: "0.2.0"
rules:
  - {apiGroups: [""], resources: [nodes], verbs: [list, watch]}
  - {apiGroups: [authentication.k8s.io], resources: [tokenreviews], verbs: [create]}
  - apiGroups: [admissionregistration.k8s.io]
    resources: [mutatingwebhookconfigurations]
    resourceNames: ["larder"]
    verbs: [get, update]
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
---
# Source: larder/templates/user-roles.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: larder-view
  labels:
    app.kubernetes.io/name: larder
    app.kubernetes.io/instance: larder
    app.kubernetes.io/version: "0.2.0"
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - apiGroups: [larder.dev]
    resources: [cacheclusters, cacheclusters/scale, namedcaches, cacheregions, tierpolicies]
    verbs: ["get","list","watch"]
---
# Source: larder/templates/user-roles.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: larder-edit
  labels:
    app.kubernetes.io/name: larder
    app.kubernetes.io/instance: larder
    app.kubernetes.io/version: "0.2.0"
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - apiGroups: [larder.dev]
    resources: [cacheclusters, cacheclusters/scale, namedcaches, cacheregions, tierpolicies]
    verbs: ["create","update","patch","delete","deletecollection"]
---
# Source: larder/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: larder
  labels:
    app.kubernetes.io/name: larder
    app.kubernetes.io/instance: larder
    app.kubernetes.io/version: "0.2.0"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: "larder"}
subjects:
  - {kind: ServiceAccount, name: "larder", namespace: "larder-system"}
---
# Source: larder/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: larder
  namespace: larder-system
  labels:
    app.kubernetes.io/name: larder
    app.kubernetes.io/instance: larder
    app.kubernetes.io/version: "0.2.0"
rules:
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [create]}
  - {apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: ["larder"], verbs: [get, update]}
  - {apiGroups: [discovery.k8s.io], resources: [endpointslices], verbs: [list, watch]}
  - {apiGroups: [""], resources: [secrets], verbs: [create]}
  - {apiGroups: [""], resources: [secrets], resourceNames: ["larder-authority"], verbs: [get, update]}
---
# Source: larder/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: larder
  namespace: larder-system
  labels:
    app.kubernetes.io/name: larder
    app.kubernetes.io/instance: larder
    app.kubernetes.io/version: "0.2.0"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: "larder"}
subjects:
  - {kind: ServiceAccount, name: "larder", namespace: "larder-system"}
---
# Source: larder/templates/operator.yaml
apiVersion: v1
kind: Service
metadata:
  name: larder
  namespace: larder-system
  labels:
    app.kubernetes.io/name: larder
    app.kubernetes.io/instance: larder
    app.kubernetes.io/version: "0.2.0"
spec:
  selector:
    app.kubernetes.io/name: larder
    app.kubernetes.io/instance: larder
  ports:
    - {name: webhook, port: 443, targetPort: webhook}
    - {name: control, port: 7604, targetPort: control}
---
# Source: larder/templates/operator.yaml
apiVersion: apps/v1
kind: Deployment
metadata:
  name: larder
  namespace: larder-system
  labels:
    app.kubernetes.io/name: larder
    app.kubernetes.io/instance: larder
    app.kubernetes.io/version: "0.2.0"
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: larder
      app.kubernetes.io/instance: larder
  template:
    metadata:
      labels:
        app.kubernetes.io/instance: larder
        app.kubernetes.io/name: larder
        app.kubernetes.io/version: 0.2.0
    spec:
      serviceAccountName: larder
      tolerations:
        - {key: node.kubernetes.io/not-ready, operator: Exists, effect: NoExecute, tolerationSeconds: 20}
        - {key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute, tolerationSeconds: 20}
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
          - podAffinityTerm:
              labelSelector:
                matchLabels:
                  app.kubernetes.io/instance: larder
                  app.kubernetes.io/name: larder
              topologyKey: topology.kubernetes.io/zone
            weight: 100
          - podAffinityTerm:
              labelSelector:
                matchLabels:
                  app.kubernetes.io/instance: larder
                  app.kubernetes.io/name: larder
              topologyKey: kubernetes.io/hostname
            weight: 100
      topologySpreadConstraints:
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: larder
              app.kubernetes.io/instance: larder
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: larder
              app.kubernetes.io/instance: larder
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: operator
          image: "larder:0.2.0"
          imagePullPolicy: IfNotPresent
          command: [/usr/bin/larder-operator]
          args:
            - --name=larder
            - --sidecar-image=larder:0.2.0
            - --sidecar-pull-policy=IfNotPresent
            - --certificate-lifetime=24h
            - --authority-lifetime=87600h
            - --log-format=json
            - --control-port=7604
            - --metrics-port=8080
            - --webhook-port=9443
          env:
            - {name: LARDER_ADDRESS, valueFrom: {fieldRef: {apiVersion: v1, fieldPath: status.podIP}}}
            - {name: LARDER_LOG, value: "info"}
            - {name: LARDER_NAMESPACE, valueFrom: {fieldRef: {apiVersion: v1, fieldPath: metadata.namespace}}}
            - {name: LARDER_POD, valueFrom: {fieldRef: {apiVersion: v1, fieldPath: metadata.name}}}
          ports:
            - {name: control, containerPort: 7604}
            - {name: metrics, containerPort: 8080}
            - {name: webhook, containerPort: 9443}
          readinessProbe:
            httpGet: {path: /readyz, port: webhook, scheme: HTTPS}
            periodSeconds: 2
            timeoutSeconds: 2
          resources: {"limits":{"memory":"512Mi"},"requests":{"cpu":"50m","memory":"64Mi"}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
---
# Source: larder/templates/webhook.yaml
# The operator fills in caBundle. namespaceSelector is left to others: AKS, for one, writes its own.
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  name: larder
  labels:
    app.kubernetes.io/name: larder
    app.kubernetes.io/instance: larder
    app.kubernetes.io/version: "0.2.0"
webhooks:
  - name: inject.larder.dev
    admissionReviewVersions: [v1]
    sideEffects: None
    # A pod without its cache is worse than no pod. Only pods with the label are held up while the operator is away.
    failurePolicy: Fail
    # A mesh may inject the pod after Larder has.
    reinvocationPolicy: IfNeeded
    objectSelector:
      matchExpressions:
        - {key: larder.dev/cluster, operator: Exists}
    rules:
      - {operations: [CREATE], apiGroups: [""], apiVersions: [v1], resources: [pods], scope: "*"}
    clientConfig:
      service:
        name: larder
        namespace: larder-system
        path: /inject
  # Only the operator's own dry run comes here, to show that the API server reaches it.
  - name: probe.larder.dev
    admissionReviewVersions: [v1]
    sideEffects: None
    failurePolicy: Fail
    timeoutSeconds: 3
    matchConditions:
      - {name: own, expression: "request.namespace == \"larder-system\""}
    objectSelector:
      matchExpressions:
        - {key: larder.dev/probe, operator: Exists}
    rules:
      - {operations: [CREATE], apiGroups: [coordination.k8s.io], apiVersions: [v1], resources: [leases], scope: "*"}
    clientConfig:
      service:
        name: larder
        namespace: larder-system
        path: /probe
  # It only warns of settings that would do nothing or surprise, so nothing is ever held up for it.
  - name: advise.larder.dev
    admissionReviewVersions: [v1]
    sideEffects: None
    failurePolicy: Ignore
    timeoutSeconds: 2
    rules:
      - {operations: [CREATE, UPDATE], apiGroups: [larder.dev], apiVersions: [v1alpha1], resources: [namedcaches, tierpolicies], scope: "*"}
    clientConfig:
      service:
        name: larder
        namespace: larder-system
        path: /advise
