apiVersion: v1
items:
- apiVersion: larder.dev/v1alpha1
  kind: CacheCluster
  metadata:
    annotations:
      kubectl.kubernetes.io/last-applied-configuration: |
        {"apiVersion":"larder.dev/v1alpha1","kind":"CacheCluster","metadata":{"annotations":{},"name":"shop","namespace":"shop"},"spec":{"memory":"128Mi"}}
    creationTimestamp: "2026-12-30T06:49:51Z"
    generation: 1
    name: shop
    namespace: shop
    resourceVersion: "103"
    uid: 50465a0c-190e-4b03-84a4-279281ba81cc
  spec:
    cpu: 1
    dedicated:
      replicas: 0
    failureTimeout: 2s
    memory: 128Mi
    topology:
      levels:
      - name: region
        nodeLabel: topology.kubernetes.io/region
      - name: zone
        nodeLabel: topology.kubernetes.io/zone
      - name: host
        nodeLabel: kubernetes.io/hostname
  status:
    conditions:
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: 'No pod holds data yet. Give a workload''s pods the label larder.dev/cluster:
        shop.'
      observedGeneration: 1
      reason: NoMembers
      status: "False"
      type: Ready
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: InTime
      status: "True"
      type: CanHandOver
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: AsSpecified
      status: "True"
      type: UpToDate
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: AllLevels
      status: "True"
      type: NodesLabelled
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: Stored
      status: "True"
      type: Mapped
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: WebhookAnswers
      status: "True"
      type: Injecting
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: AllJoined
      status: "True"
      type: Connected
    dedicatedReplicas: 0
    dedicatedSelector: larder.dev/dedicated=shop
    down: 0
    draining: 0
    members: 0
    observedGeneration: 1
    phase: No pod holds data yet
- apiVersion: larder.dev/v1alpha1
  kind: CacheRegion
  metadata:
    annotations:
      kubectl.kubernetes.io/last-applied-configuration: |
        {"apiVersion":"larder.dev/v1alpha1","kind":"CacheRegion","metadata":{"annotations":{},"name":"admins","namespace":"shop"},"spec":{"cache":"sessions","colocate":true,"keyPrefix":"admin:"}}
    creationTimestamp: "2026-12-30T06:49:52Z"
    generation: 1
    name: admins
    namespace: shop
    resourceVersion: "106"
    uid: 2fc77a24-d2b5-4a9f-85cb-debff6ce9405
  spec:
    cache: sessions
    colocate: true
    keyPrefix: 'admin:'
  status:
    conditions:
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: Applied
      status: "True"
      type: Ready
    observedGeneration: 1
    partition: 38
    phase: Healthy
- apiVersion: larder.dev/v1alpha1
  kind: CacheRegion
  metadata:
    annotations:
      kubectl.kubernetes.io/last-applied-configuration: |
        {"apiVersion":"larder.dev/v1alpha1","kind":"CacheRegion","metadata":{"annotations":{},"name":"local","namespace":"shop"},"spec":{"cache":"sessions","domain":{"zone":"a"},"keyPrefix":"local:"}}
    creationTimestamp: "2026-12-30T06:49:52Z"
    generation: 1
    name: local
    namespace: shop
    resourceVersion: "105"
    uid: 1e0240fd-e513-403c-bfce-da97481d2f4e
  spec:
    cache: sessions
    colocate: false
    domain:
      zone: a
    keyPrefix: 'local:'
  status:
    conditions:
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: Its domain does not apply yet. That takes every sidecar to be of this
        release.
      observedGeneration: 1
      reason: SidecarTooOld
      status: "False"
      type: Ready
    observedGeneration: 1
    partition: null
    phase: Its domain does not apply yet
- apiVersion: larder.dev/v1alpha1
  kind: CacheRegion
  metadata:
    annotations:
      kubectl.kubernetes.io/last-applied-configuration: |
        {"apiVersion":"larder.dev/v1alpha1","kind":"CacheRegion","metadata":{"annotations":{},"name":"numbered","namespace":"shop"},"spec":{"cache":"media","keyPrefix":"key:"}}
    creationTimestamp: "2026-12-30T06:49:52Z"
    generation: 1
    name: numbered
    namespace: shop
    resourceVersion: "109"
    uid: d7a9cc7a-d4fb-4152-8322-b0b3d5cc425a
  spec:
    cache: media
    colocate: false
    keyPrefix: 'key:'
  status:
    conditions:
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: Applied
      status: "True"
      type: Ready
    observedGeneration: 1
    partition: null
    phase: Healthy
- apiVersion: larder.dev/v1alpha1
  kind: NamedCache
  metadata:
    annotations:
      kubectl.kubernetes.io/last-applied-configuration: |
        {"apiVersion":"larder.dev/v1alpha1","kind":"NamedCache","metadata":{"annotations":{},"name":"catalog","namespace":"shop"},"spec":{"cluster":"shop","partitions":16,"redisDatabase":1,"tierPolicy":"catalog"}}
    creationTimestamp: "2026-12-30T06:49:52Z"
    generation: 1
    name: catalog
    namespace: shop
    resourceVersion: "107"
    uid: e4643ae4-7eb5-4b58-a301-676fb299f13a
  spec:
    cluster: shop
    copies: 2
    eviction: Adaptive
    mode: Partitioned
    partitions: 16
    placement:
      probes: 8
      strategy: Farthest
      weights: true
    readFrom: Nearest
    redisDatabase: 1
    replication: Sync
    tierPolicy: catalog
  status:
    busiest: null
    conditions:
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: There is no Secret called db with the label larder.dev/credentials
        in this namespace.
      observedGeneration: 1
      reason: SecretMissing
      status: "False"
      type: Ready
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: 32 copies fit on no member. Add pods, lower copies, or relax the placement
        thresholds.
      observedGeneration: 1
      reason: CopiesPending
      status: "False"
      type: Settled
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: Some partitions have one copy. They do not survive the loss of a member.
      observedGeneration: 1
      reason: OneCopy
      status: "False"
      type: Separated
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: FewExceptions
      status: "True"
      type: Probed
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: AllApply
      status: "True"
      type: Effective
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: Stored
      status: "True"
      type: Mapped
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: WebhookAnswers
      status: "True"
      type: Injecting
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: AllJoined
      status: "True"
      type: Connected
    copiesInSync: 0
    copiesPending: 32
    copiesWanted: 32
    exceptions: 0
    observedGeneration: 1
    partitionsMoving: 0
    phase: There is no Secret called db with the label larder.dev/credentials in this
      namespace
    redisDatabase: 1
    spanning: null
    survives: none
- apiVersion: larder.dev/v1alpha1
  kind: NamedCache
  metadata:
    annotations:
      kubectl.kubernetes.io/last-applied-configuration: |
        {"apiVersion":"larder.dev/v1alpha1","kind":"NamedCache","metadata":{"annotations":{},"name":"ledger","namespace":"shop"},"spec":{"cluster":"shop","partitions":16,"redisDatabase":4,"tierPolicy":"ledger"}}
    creationTimestamp: "2026-12-30T06:49:52Z"
    generation: 1
    name: ledger
    namespace: shop
    resourceVersion: "110"
    uid: 0ef87953-2351-4fe4-93ed-b897aff65da6
  spec:
    cluster: shop
    copies: 2
    eviction: Adaptive
    mode: Partitioned
    partitions: 16
    placement:
      probes: 8
      strategy: Farthest
      weights: true
    readFrom: Nearest
    redisDatabase: 4
    replication: Sync
    tierPolicy: ledger
  status:
    busiest: null
    conditions:
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: There is no Secret called db with the label larder.dev/credentials
        in this namespace.
      observedGeneration: 1
      reason: SecretMissing
      status: "False"
      type: Ready
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: 32 copies fit on no member. Add pods, lower copies, or relax the placement
        thresholds.
      observedGeneration: 1
      reason: CopiesPending
      status: "False"
      type: Settled
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: Some partitions have one copy. They do not survive the loss of a member.
      observedGeneration: 1
      reason: OneCopy
      status: "False"
      type: Separated
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: FewExceptions
      status: "True"
      type: Probed
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: AllApply
      status: "True"
      type: Effective
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: Stored
      status: "True"
      type: Mapped
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: WebhookAnswers
      status: "True"
      type: Injecting
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: AllJoined
      status: "True"
      type: Connected
    copiesInSync: 0
    copiesPending: 32
    copiesWanted: 32
    exceptions: 0
    observedGeneration: 1
    partitionsMoving: 0
    phase: There is no Secret called db with the label larder.dev/credentials in this
      namespace
    redisDatabase: 4
    spanning: null
    survives: none
- apiVersion: larder.dev/v1alpha1
  kind: NamedCache
  metadata:
    annotations:
      kubectl.kubernetes.io/last-applied-configuration: |
        {"apiVersion":"larder.dev/v1alpha1","kind":"NamedCache","metadata":{"annotations":{},"name":"media","namespace":"shop"},"spec":{"cluster":"shop","partitions":16,"redisDatabase":2,"tierPolicy":"media"}}
    creationTimestamp: "2026-12-30T06:49:52Z"
    generation: 1
    name: media
    namespace: shop
    resourceVersion: "108"
    uid: 510db760-24ef-4bb6-9dfa-998d955065c5
  spec:
    cluster: shop
    copies: 2
    eviction: Adaptive
    mode: Partitioned
    partitions: 16
    placement:
      probes: 8
      strategy: Farthest
      weights: true
    readFrom: Nearest
    redisDatabase: 2
    replication: Sync
    tierPolicy: media
  status:
    busiest: null
    conditions:
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: A file:// store works only under `larder dev`, since pods share no
        directory.
      observedGeneration: 1
      reason: StoreNotShared
      status: "False"
      type: Ready
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: 32 copies fit on no member. Add pods, lower copies, or relax the placement
        thresholds.
      observedGeneration: 1
      reason: CopiesPending
      status: "False"
      type: Settled
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: Some partitions have one copy. They do not survive the loss of a member.
      observedGeneration: 1
      reason: OneCopy
      status: "False"
      type: Separated
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: FewExceptions
      status: "True"
      type: Probed
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: AllApply
      status: "True"
      type: Effective
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: Stored
      status: "True"
      type: Mapped
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: WebhookAnswers
      status: "True"
      type: Injecting
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: AllJoined
      status: "True"
      type: Connected
    copiesInSync: 0
    copiesPending: 32
    copiesWanted: 32
    exceptions: 0
    observedGeneration: 1
    partitionsMoving: 0
    phase: A file:// store works only under `larder dev`, since pods share no directory
    redisDatabase: 2
    spanning: null
    survives: none
- apiVersion: larder.dev/v1alpha1
  kind: NamedCache
  metadata:
    annotations:
      kubectl.kubernetes.io/last-applied-configuration: |
        {"apiVersion":"larder.dev/v1alpha1","kind":"NamedCache","metadata":{"annotations":{},"name":"sessions","namespace":"shop"},"spec":{"cluster":"shop","eviction":"Volatile","partitions":64,"placement":{"minSeparation":"zone"},"redisDatabase":0}}
    creationTimestamp: "2026-12-30T06:49:52Z"
    generation: 1
    name: sessions
    namespace: shop
    resourceVersion: "104"
    uid: 00f44b44-13e5-4a4b-9162-988af81ae9c8
  spec:
    cluster: shop
    copies: 2
    eviction: Volatile
    mode: Partitioned
    partitions: 64
    placement:
      minSeparation: zone
      probes: 8
      strategy: Farthest
      weights: true
    readFrom: Nearest
    redisDatabase: 0
    replication: Sync
  status:
    busiest: null
    conditions:
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: 'No pod holds data yet. Give a workload''s pods the label larder.dev/cluster:
        shop.'
      observedGeneration: 1
      reason: NoMembers
      status: "False"
      type: Ready
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: 128 copies fit on no member. Add pods, lower copies, or relax the placement
        thresholds.
      observedGeneration: 1
      reason: CopiesPending
      status: "False"
      type: Settled
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: 'The loss of a zone is not survived. The members'' nodes have 0 distinct
        topology.kubernetes.io/zone; run pods in more, as with topologySpreadConstraints.
        The widest loss that is survived now: none.'
      observedGeneration: 1
      reason: TooFewUnits
      status: "False"
      type: Separated
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: FewExceptions
      status: "True"
      type: Probed
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: AllApply
      status: "True"
      type: Effective
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: Stored
      status: "True"
      type: Mapped
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: WebhookAnswers
      status: "True"
      type: Injecting
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: AllJoined
      status: "True"
      type: Connected
    copiesInSync: 0
    copiesPending: 128
    copiesWanted: 128
    exceptions: 0
    observedGeneration: 1
    partitionsMoving: 0
    phase: No pod holds data yet
    redisDatabase: 0
    spanning: null
    survives: none
- apiVersion: larder.dev/v1alpha1
  kind: NamedCache
  metadata:
    annotations:
      kubectl.kubernetes.io/last-applied-configuration: |
        {"apiVersion":"larder.dev/v1alpha1","kind":"NamedCache","metadata":{"annotations":{},"name":"stock","namespace":"shop"},"spec":{"cluster":"shop","partitions":16,"redisDatabase":3,"tierPolicy":"stock"}}
    creationTimestamp: "2026-12-30T06:49:52Z"
    generation: 1
    name: stock
    namespace: shop
    resourceVersion: "111"
    uid: ccc7ad0b-052c-4b22-83eb-c859600b1196
  spec:
    cluster: shop
    copies: 2
    eviction: Adaptive
    mode: Partitioned
    partitions: 16
    placement:
      probes: 8
      strategy: Farthest
      weights: true
    readFrom: Nearest
    redisDatabase: 3
    replication: Sync
    tierPolicy: stock
  status:
    busiest: null
    conditions:
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: There is no Secret called db with the label larder.dev/credentials
        in this namespace.
      observedGeneration: 1
      reason: SecretMissing
      status: "False"
      type: Ready
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: 32 copies fit on no member. Add pods, lower copies, or relax the placement
        thresholds.
      observedGeneration: 1
      reason: CopiesPending
      status: "False"
      type: Settled
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: Some partitions have one copy. They do not survive the loss of a member.
      observedGeneration: 1
      reason: OneCopy
      status: "False"
      type: Separated
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: FewExceptions
      status: "True"
      type: Probed
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: AllApply
      status: "True"
      type: Effective
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: Stored
      status: "True"
      type: Mapped
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: WebhookAnswers
      status: "True"
      type: Injecting
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: AllJoined
      status: "True"
      type: Connected
    copiesInSync: 0
    copiesPending: 32
    copiesWanted: 32
    exceptions: 0
    observedGeneration: 1
    partitionsMoving: 0
    phase: There is no Secret called db with the label larder.dev/credentials in this
      namespace
    redisDatabase: 3
    spanning: null
    survives: none
- apiVersion: larder.dev/v1alpha1
  kind: TierPolicy
  metadata:
    annotations:
      kubectl.kubernetes.io/last-applied-configuration: |
        {"apiVersion":"larder.dev/v1alpha1","kind":"TierPolicy","metadata":{"annotations":{},"name":"catalog","namespace":"shop"},"spec":{"classes":[{"keyPrefix":"lock:","write":"Never"}],"tiers":[{"postgres":{"secretRef":{"name":"db"},"table":"larder_catalog"}}],"write":"Through"}}
    creationTimestamp: "2026-12-30T06:49:52Z"
    generation: 1
    name: catalog
    namespace: shop
    resourceVersion: "99"
    uid: f719968f-71dc-4bea-87e8-108f65db56bd
  spec:
    classes:
    - keyPrefix: 'lock:'
      write: Never
    interval:
      backOff: 0.4
      ceiling: 2s
      floor: 1ms
      speedUp: 0.8
      tolerance: 1.3
    maxDelay: 2s
    mode: Cache
    offload:
      halfLife: 1h
      sizeWeight: 0.25
      targetUsage: 70
    tiers:
    - postgres:
        secretRef:
          name: db
        table: larder_catalog
    warmUp:
      rate: 50000
    write: Through
  status:
    backlog: 0
    conditions:
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: There is no Secret called db with the label larder.dev/credentials
        in this namespace.
      observedGeneration: 1
      reason: SecretMissing
      status: "False"
      type: Ready
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: No member uses the store yet. Name the policy in a NamedCache that
        has pods.
      observedGeneration: 1
      reason: NotTried
      status: "False"
      type: Reachable
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: NothingRejected
      status: "True"
      type: Accepted
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: NothingWaiting
      status: "True"
      type: Flowing
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: AsAsked
      status: "True"
      type: Following
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: InOrder
      status: "True"
      type: Maintained
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: AllApply
      status: "True"
      type: Effective
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: NothingToLoad
      status: "True"
      type: Warm
    itemsWarmed: 0
    observedGeneration: 1
    oldestDirtySeconds: 0
    partitionsWarming: 0
    phase: There is no Secret called db with the label larder.dev/credentials in this
      namespace
    rejected: 0
- apiVersion: larder.dev/v1alpha1
  kind: TierPolicy
  metadata:
    annotations:
      kubectl.kubernetes.io/last-applied-configuration: |
        {"apiVersion":"larder.dev/v1alpha1","kind":"TierPolicy","metadata":{"annotations":{},"name":"ledger","namespace":"shop"},"spec":{"tiers":[{"moveDown":{"over":"1Gi"},"postgres":{"secretRef":{"name":"db"},"table":"larder_ledger"}},{"objectStore":{"url":"file://archives"}}],"write":"Behind"}}
    creationTimestamp: "2026-12-30T06:49:52Z"
    generation: 1
    name: ledger
    namespace: shop
    resourceVersion: "98"
    uid: 80754555-3ae5-467c-ac9e-b858a45d580a
  spec:
    interval:
      backOff: 0.4
      ceiling: 2s
      floor: 1ms
      speedUp: 0.8
      tolerance: 1.3
    maxDelay: 2s
    mode: Cache
    offload:
      halfLife: 1h
      sizeWeight: 0.25
      targetUsage: 70
    tiers:
    - moveDown:
        over: 1Gi
      postgres:
        secretRef:
          name: db
        table: larder_ledger
    - objectStore:
        packing:
          size: 4Mi
        url: file://archives
    warmUp:
      rate: 50000
    write: Behind
  status:
    backlog: 0
    conditions:
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: There is no Secret called db with the label larder.dev/credentials
        in this namespace.
      observedGeneration: 1
      reason: SecretMissing
      status: "False"
      type: Ready
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: No member uses the store yet. Name the policy in a NamedCache that
        has pods.
      observedGeneration: 1
      reason: NotTried
      status: "False"
      type: Reachable
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: NothingRejected
      status: "True"
      type: Accepted
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: NothingWaiting
      status: "True"
      type: Flowing
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: AsAsked
      status: "True"
      type: Following
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: InOrder
      status: "True"
      type: Maintained
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: AllApply
      status: "True"
      type: Effective
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: NothingToLoad
      status: "True"
      type: Warm
    itemsWarmed: 0
    observedGeneration: 1
    oldestDirtySeconds: 0
    partitionsWarming: 0
    phase: There is no Secret called db with the label larder.dev/credentials in this
      namespace
    rejected: 0
- apiVersion: larder.dev/v1alpha1
  kind: TierPolicy
  metadata:
    annotations:
      kubectl.kubernetes.io/last-applied-configuration: |
        {"apiVersion":"larder.dev/v1alpha1","kind":"TierPolicy","metadata":{"annotations":{},"name":"media","namespace":"shop"},"spec":{"maxDelay":"1h","tiers":[{"objectStore":{"url":"file://archives"}}],"write":"Behind"}}
    creationTimestamp: "2026-12-30T06:49:52Z"
    generation: 1
    name: media
    namespace: shop
    resourceVersion: "101"
    uid: 658f6284-61f3-48d8-94f7-082a14485115
  spec:
    interval:
      backOff: 0.4
      ceiling: 2s
      floor: 1ms
      speedUp: 0.8
      tolerance: 1.3
    maxDelay: 1h
    mode: Cache
    offload:
      halfLife: 1h
      sizeWeight: 0.25
      targetUsage: 70
    tiers:
    - objectStore:
        packing:
          size: 4Mi
        url: file://archives
    warmUp:
      rate: 50000
    write: Behind
  status:
    backlog: 0
    conditions:
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: A file:// store works only under `larder dev`, since pods share no
        directory.
      observedGeneration: 1
      reason: StoreNotShared
      status: "False"
      type: Ready
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: No member uses the store yet. Name the policy in a NamedCache that
        has pods.
      observedGeneration: 1
      reason: NotTried
      status: "False"
      type: Reachable
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: NothingRejected
      status: "True"
      type: Accepted
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: NothingWaiting
      status: "True"
      type: Flowing
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: AsAsked
      status: "True"
      type: Following
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: InOrder
      status: "True"
      type: Maintained
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: AllApply
      status: "True"
      type: Effective
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: NothingToLoad
      status: "True"
      type: Warm
    itemsWarmed: 0
    observedGeneration: 1
    oldestDirtySeconds: 0
    partitionsWarming: 0
    phase: A file:// store works only under `larder dev`, since pods share no directory
    rejected: 0
- apiVersion: larder.dev/v1alpha1
  kind: TierPolicy
  metadata:
    annotations:
      kubectl.kubernetes.io/last-applied-configuration: |
        {"apiVersion":"larder.dev/v1alpha1","kind":"TierPolicy","metadata":{"annotations":{},"name":"stock","namespace":"shop"},"spec":{"tiers":[{"postgres":{"mapping":{"columns":["name","stock"],"keys":["shop","id"]},"secretRef":{"name":"db"},"table":"stock"}}],"write":"Behind"}}
    creationTimestamp: "2026-12-30T06:49:52Z"
    generation: 1
    name: stock
    namespace: shop
    resourceVersion: "102"
    uid: 5a046f8c-9202-49cd-970a-fc1e9b6af160
  spec:
    interval:
      backOff: 0.4
      ceiling: 2s
      floor: 1ms
      speedUp: 0.8
      tolerance: 1.3
    maxDelay: 2s
    mode: Cache
    offload:
      halfLife: 1h
      sizeWeight: 0.25
      targetUsage: 70
    tiers:
    - postgres:
        mapping:
          columns:
          - name
          - stock
          keys:
          - shop
          - id
        secretRef:
          name: db
        table: stock
    warmUp:
      rate: 50000
    write: Behind
  status:
    backlog: 0
    conditions:
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: There is no Secret called db with the label larder.dev/credentials
        in this namespace.
      observedGeneration: 1
      reason: SecretMissing
      status: "False"
      type: Ready
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: No member uses the store yet. Name the policy in a NamedCache that
        has pods.
      observedGeneration: 1
      reason: NotTried
      status: "False"
      type: Reachable
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: NothingRejected
      status: "True"
      type: Accepted
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: NothingWaiting
      status: "True"
      type: Flowing
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: AsAsked
      status: "True"
      type: Following
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: InOrder
      status: "True"
      type: Maintained
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: AllApply
      status: "True"
      type: Effective
    - lastTransitionTime: "2026-12-30T06:49:53Z"
      message: ""
      observedGeneration: 1
      reason: NothingToLoad
      status: "True"
      type: Warm
    itemsWarmed: 0
    observedGeneration: 1
    oldestDirtySeconds: 0
    partitionsWarming: 0
    phase: There is no Secret called db with the label larder.dev/credentials in this
      namespace
    rejected: 0
kind: List
metadata:
  resourceVersion: ""
