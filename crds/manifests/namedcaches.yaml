# Generated from the Rust types by `make crds`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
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
        description: >-
          A cache that lives in the pods of a cluster, and that each of them reaches on
          localhost.
        properties:
          spec:
            description: What the cache holds and how safely.
            properties:
              cluster:
                description: >-
                  The value of the label `larder.dev/cluster` on the pods that hold and use this
                  cache. Immutable.
                maxLength: 63
                type: string
                x-kubernetes-validations:
                - message: must be at most 63 lower-case letters, digits and hyphens
                  rule: self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?$')
                - message: cannot be changed
                  rule: self == oldSelf
              copies:
                default: 2
                description: >-
                  How many members hold each partition, the primary included. Only for
                  `Partitioned`.
                format: int32
                maximum: 16.0
                minimum: 1.0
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
                description: "With `Async`: reads go to the nearest copy, and never miss a write that was acknowledged longer ago than this."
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
                description: >-
                  Each pod keeps what it has read from other members, until it is changed. A pod
                  reads its own writes.
                nullable: true
                properties:
                  maxMemory:
                    description: >-
                      What it may take in each pod. A pod's near caches share a quarter of its budget
                      at most, which is the default.
                    maxLength: 32
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: must be a size such as 256Mi or 1Gi
                      rule: self.matches('^[0-9]+([.][0-9]+)?([KMGT]i|[kMGT])?$')
                  maxStaleness:
                    default: 1s
                    description: A read never misses a write that was acknowledged longer ago than this.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 500ms, 2s or 1h30m
                      rule: self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$')
                type: object
                x-kubernetes-validations:
                - fieldPath: .maxStaleness
                  message: must be from 1ms to 24h
                  rule: >-
                    duration(self.maxStaleness) >= duration('1ms') && duration(self.maxStaleness)
                    <= duration('24h')
                - fieldPath: .maxMemory
                  message: must be at least 64Ki
                  rule: "!has(self.maxMemory) || !isQuantity(self.maxMemory) || !quantity(self.maxMemory).isLessThan(quantity('64Ki'))"
              partitions:
                default: 1024
                description: >-
                  Into how many parts the keys are divided. Have several for each member.
                  Immutable.
                format: int32
                maximum: 16384.0
                minimum: 1.0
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
                    description: >-
                      A member whose node is likelier to fail than this, by the cluster's
                      `nodeRules`, holds no copies.
                    format: double
                    maximum: 1.0
                    minimum: 0.0
                    nullable: true
                    type: number
                  maxLatency:
                    description: >-
                      A member whose median round trip to its peers is above this takes no more
                      copies.
                    maxLength: 32
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 500ms, 2s or 1h30m
                      rule: self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$')
                  maxLoad:
                    description: A member whose memory, CPU or request load is above this takes no more copies.
                    format: double
                    maximum: 1.0
                    minimum: 0.0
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
                    description: >-
                      How many members of a domain a partition probes before a copy becomes an
                      exception.
                    format: int32
                    maximum: 32.0
                    minimum: 1.0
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
                maximum: 65535.0
                minimum: 0.0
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
                description: The lifetime of a write that gives none. Without it, such items stay.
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
              rule: "!has(self.ttl) || duration(self.ttl) >= duration('1ms')"
            - fieldPath: .maxStaleness
              message: must be from 100ms to 1h
              rule: "!has(self.maxStaleness) || (duration(self.maxStaleness) >= duration('100ms') && duration(self.maxStaleness) <= duration('1h'))"
            - fieldPath: .maxStaleness
              message: "needs replication: Async and readFrom: Nearest, and no near cache"
              rule: "!has(self.maxStaleness) || (self.replication == 'Async' && self.readFrom == 'Nearest' && self.mode != 'Local' && !has(self.nearCache))"
            - fieldPath: .tierPolicy
              message: "cannot be changed: what is cached would not match the new store"
              rule: "!has(oldSelf.tierPolicy) || (has(self.tierPolicy) && self.tierPolicy == oldSelf.tierPolicy)"
          status:
            description: What the operator sees.
            nullable: true
            properties:
              builtInDatabases:
                description: The built-in Redis databases whose keys this cache holds besides its own.
                nullable: true
                type: string
              busiest:
                description: >-
                  The partitions and keys that have had far more than their share of requests in
                  the last seconds.
                items:
                  properties:
                    keys:
                      description: >-
                        Its busiest keys. A part of one that could be a token or an address is cut
                        short.
                      items:
                        type: string
                      type: array
                    partition:
                      description: The partition's number.
                      format: int32
                      minimum: 0.0
                      type: integer
                    perSecond:
                      description: Its requests in a second, rounded down to two digits.
                      format: int32
                      minimum: 0.0
                      type: integer
                  required:
                  - keys
                  - partition
                  - perSecond
                  type: object
                nullable: true
                type: array
              conditions:
                description: "`Ready`, and others that say what falls short and why."
                items:
                  description: >-
                    Condition contains details for one aspect of the current state of this API
                    Resource.
                  properties:
                    lastTransitionTime:
                      description: >-
                        lastTransitionTime is the last time the condition transitioned from one status
                        to another. This should be when the underlying condition changed.  If that is not
                        known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: >-
                        message is a human readable message indicating details about the transition.
                        This may be an empty string.
                      type: string
                    observedGeneration:
                      description: >-
                        observedGeneration represents the .metadata.generation that the condition was
                        set based upon. For instance, if .metadata.generation is currently 12, but the
                        .status.conditions[x].observedGeneration is 9, the condition is out of date with
                        respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: >-
                        reason contains a programmatic identifier indicating the reason for the
                        condition's last transition. Producers of specific condition types may define expected
                        values and meanings for this field, and whether the values are considered a
                        guaranteed API. The value should be a CamelCase string. This field may not be empty.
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
                minimum: 0.0
                nullable: true
                type: integer
              copiesPending:
                description: Copies that fit on no member.
                format: int32
                minimum: 0.0
                nullable: true
                type: integer
              copiesWanted:
                description: How many there should be.
                format: int32
                minimum: 0.0
                nullable: true
                type: integer
              exceptions:
                description: Copies on a member that none of their probes finds.
                format: int32
                minimum: 0.0
                nullable: true
                type: integer
              observedGeneration:
                description: The generation of the spec that this status speaks of.
                format: int64
                nullable: true
                type: integer
              partitionsMoving:
                description: Partitions that are not yet where they are planned to be.
                format: int32
                minimum: 0.0
                nullable: true
                type: integer
              phase:
                description: How things stand, in a few words for people. Tools should read the conditions.
                nullable: true
                type: string
              redisDatabase:
                description: The number by which `SELECT` reaches the cache.
                format: int32
                minimum: 0.0
                nullable: true
                type: integer
              spanning:
                description: >-
                  The keys whose transactions and scripts have spanned partitions most in the
                  last minute or two.
                items:
                  properties:
                    advice:
                      description: The CacheRegion that would keep them in one partition, if one could.
                      type: string
                    perMinute:
                      description: How many there are in a minute, rounded down to one digit.
                      format: int32
                      minimum: 0.0
                      type: integer
                    prefixes:
                      description: >-
                        The prefix that all keys of these transactions have, or else some of their own.
                        A key without one has "".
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
                description: >-
                  The widest level of which one unit can be lost right now without losing data;
                  or `member`, or `none`.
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
