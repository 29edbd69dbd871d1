apiVersion: v1
items:
- apiVersion: larder.dev/v1alpha1
  kind: CacheCluster
  metadata:
    annotations:
      kubectl.kubernetes.io/last-applied-configuration: |
        {"apiVersion":"larder.dev/v1alpha1","kind":"CacheCluster","metadata":{"annotations":{},"name":"shop","namespace":"shop"},"spec":{"memory":"128Mi"}}
    creationTimestamp: "2026-12-24T10:04:58Z"
    generation: 1
    name: shop
    namespace: shop
    resourceVersion: "407"
    uid: ac7c0eb4-a5bf-4a5d-971b-64b604224659
  spec:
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
    - lastTransitionTime: "2026-12-24T10:04:58Z"
      message: 'No pod holds data yet. Give a workload''s pods the label larder.dev/cluster:
        shop.'
      observedGeneration: 1
      reason: NoMembers
      status: "False"
      type: Ready
    - lastTransitionTime: "2026-12-24T10:04:58Z"
      message: ""
      observedGeneration: 1
      reason: InTime
      status: "True"
      type: CanHandOver
    - lastTransitionTime: "2026-12-24T10:04:58Z"
      message: ""
      observedGeneration: 1
      reason: AsSpecified
      status: "True"
      type: UpToDate
    - lastTransitionTime: "2026-12-24T10:04:58Z"
      message: ""
      observedGeneration: 1
      reason: AllLevels
      status: "True"
      type: NodesLabelled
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
    creationTimestamp: "2026-12-24T10:04:58Z"
    generation: 1
    name: admins
    namespace: shop
    resourceVersion: "412"
    uid: 35a0037c-4384-4161-b93e-63a7533ac8c7
  spec:
    cache: sessions
    colocate: true
    keyPrefix: 'admin:'
  status:
    conditions:
    - lastTransitionTime: "2026-12-24T10:04:58Z"
      message: ""
      observedGeneration: 1
      reason: Applied
      status: "True"
      type: Ready
    observedGeneration: 1
    partition: 25
    phase: Healthy
- apiVersion: larder.dev/v1alpha1
  kind: NamedCache
  metadata:
    annotations:
      kubectl.kubernetes.io/last-applied-configuration: |
        {"apiVersion":"larder.dev/v1alpha1","kind":"NamedCache","metadata":{"annotations":{},"name":"catalog","namespace":"shop"},"spec":{"cluster":"shop","partitions":16,"redisDatabase":1,"tierPolicy":"catalog"}}
    creationTimestamp: "2026-12-24T10:04:58Z"
    generation: 1
    name: catalog
    namespace: shop
    resourceVersion: "409"
    uid: 7537555a-e117-41d6-97ec-110a4e4984b0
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
    conditions:
    - lastTransitionTime: "2026-12-24T10:04:58Z"
      message: There is no Secret called db with the label larder.dev/credentials
        in this namespace.
      observedGeneration: 1
      reason: SecretMissing
      status: "False"
      type: Ready
    - lastTransitionTime: "2026-12-24T10:04:58Z"
      message: 32 copies fit on no member. Add pods, lower copies, or relax the placement
        thresholds.
      observedGeneration: 1
      reason: CopiesPending
      status: "False"
      type: Settled
    - lastTransitionTime: "2026-12-24T10:04:58Z"
      message: Some partitions have one copy. They do not survive the loss of a member.
      observedGeneration: 1
      reason: OneCopy
      status: "False"
      type: Separated
    - lastTransitionTime: "2026-12-24T10:04:58Z"
      message: ""
      observedGeneration: 1
      reason: FewExceptions
      status: "True"
      type: Probed
    copiesInSync: 0
    copiesPending: 32
    copiesWanted: 32
    exceptions: 0
    observedGeneration: 1
    partitionsMoving: 0
    phase: There is no Secret called db with the label larder.dev/credentials in this
      namespace
    redisDatabase: 1
    survives: none
- apiVersion: larder.dev/v1alpha1
  kind: NamedCache
  metadata:
    annotations:
      kubectl.kubernetes.io/last-applied-configuration: |
        {"apiVersion":"larder.dev/v1alpha1","kind":"NamedCache","metadata":{"annotations":{},"name":"media","namespace":"shop"},"spec":{"cluster":"shop","partitions":16,"redisDatabase":2,"tierPolicy":"media"}}
    creationTimestamp: "2026-12-24T10:04:58Z"
    generation: 1
    name: media
    namespace: shop
    resourceVersion: "408"
    uid: f8c7962d-6740-4f81-bc4a-425aff09549e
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
    conditions:
    - lastTransitionTime: "2026-12-24T10:04:58Z"
      message: A file:// store works only under `larder dev`, since pods share no
        directory.
      observedGeneration: 1
      reason: StoreNotShared
      status: "False"
      type: Ready
    - lastTransitionTime: "2026-12-24T10:04:58Z"
      message: 32 copies fit on no member. Add pods, lower copies, or relax the placement
        thresholds.
      observedGeneration: 1
      reason: CopiesPending
      status: "False"
      type: Settled
    - lastTransitionTime: "2026-12-24T10:04:58Z"
      message: Some partitions have one copy. They do not survive the loss of a member.
      observedGeneration: 1
      reason: OneCopy
      status: "False"
      type: Separated
    - lastTransitionTime: "2026-12-24T10:04:58Z"
      message: ""
      observedGeneration: 1
      reason: FewExceptions
      status: "True"
      type: Probed
    copiesInSync: 0
    copiesPending: 32
    copiesWanted: 32
    exceptions: 0
    observedGeneration: 1
    partitionsMoving: 0
    phase: A file:// store works only under `larder dev`, since pods share no directory
    redisDatabase: 2
    survives: none
- apiVersion: larder.dev/v1alpha1
  kind: NamedCache
  metadata:
    annotations:
      kubectl.kubernetes.io/last-applied-configuration: |
        {"apiVersion":"larder.dev/v1alpha1","kind":"NamedCache","metadata":{"annotations":{},"name":"sessions","namespace":"shop"},"spec":{"cluster":"shop","partitions":64,"placement":{"minSeparation":"zone"},"redisDatabase":0,"ttl":"30m"}}
    creationTimestamp: "2026-12-24T10:04:58Z"
    generation: 1
    name: sessions
    namespace: shop
    resourceVersion: "411"
    uid: 482b0a31-4c4c-449e-b1c3-8d712b45142e
  spec:
    cluster: shop
    copies: 2
    eviction: Adaptive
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
    ttl: 30m
  status:
    conditions:
    - lastTransitionTime: "2026-12-24T10:04:58Z"
      message: 'No pod holds data yet. Give a workload''s pods the label larder.dev/cluster:
        shop.'
      observedGeneration: 1
      reason: NoMembers
      status: "False"
      type: Ready
    - lastTransitionTime: "2026-12-24T10:04:58Z"
      message: 128 copies fit on no member. Add pods, lower copies, or relax the placement
        thresholds.
      observedGeneration: 1
      reason: CopiesPending
      status: "False"
      type: Settled
    - lastTransitionTime: "2026-12-24T10:04:58Z"
      message: 'The loss of a zone is not survived. The members'' nodes have 0 distinct
        topology.kubernetes.io/zone; run pods in more, as with topologySpreadConstraints.
        The widest loss that is survived now: none.'
      observedGeneration: 1
      reason: TooFewUnits
      status: "False"
      type: Separated
    - lastTransitionTime: "2026-12-24T10:04:58Z"
      message: ""
      observedGeneration: 1
      reason: FewExceptions
      status: "True"
      type: Probed
    copiesInSync: 0
    copiesPending: 128
    copiesWanted: 128
    exceptions: 0
    observedGeneration: 1
    partitionsMoving: 0
    phase: No pod holds data yet
    redisDatabase: 0
    survives: none
- apiVersion: larder.dev/v1alpha1
  kind: NamedCache
  metadata:
    annotations:
      kubectl.kubernetes.io/last-applied-configuration: |
        {"apiVersion":"larder.dev/v1alpha1","kind":"NamedCache","metadata":{"annotations":{},"name":"stock","namespace":"shop"},"spec":{"cluster":"shop","partitions":16,"redisDatabase":3,"replication":"Async","tierPolicy":"stock"}}
    creationTimestamp: "2026-12-24T10:04:58Z"
    generation: 1
    name: stock
    namespace: shop
    resourceVersion: "410"
    uid: 3f4e0034-1d0a-4ed7-80a0-403c694611a5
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
    replication: Async
    tierPolicy: stock
  status:
    conditions:
    - lastTransitionTime: "2026-12-24T10:04:58Z"
      message: There is no Secret called db with the label larder.dev/credentials
        in this namespace.
      observedGeneration: 1
      reason: SecretMissing
      status: "False"
      type: Ready
    - lastTransitionTime: "2026-12-24T10:04:58Z"
      message: 32 copies fit on no member. Add pods, lower copies, or relax the placement
        thresholds.
      observedGeneration: 1
      reason: CopiesPending
      status: "False"
      type: Settled
    - lastTransitionTime: "2026-12-24T10:04:58Z"
      message: Some partitions have one copy. They do not survive the loss of a member.
      observedGeneration: 1
      reason: OneCopy
      status: "False"
      type: Separated
    - lastTransitionTime: "2026-12-24T10:04:58Z"
      message: ""
      observedGeneration: 1
      reason: FewExceptions
      status: "True"
      type: Probed
    copiesInSync: 0
    copiesPending: 32
    copiesWanted: 32
    exceptions: 0
    observedGeneration: 1
    partitionsMoving: 0
    phase: There is no Secret called db with the label larder.dev/credentials in this
      namespace
    redisDatabase: 3
    survives: none
- apiVersion: larder.dev/v1alpha1
  kind: TierPolicy
  metadata:
    annotations:
      kubectl.kubernetes.io/last-applied-configuration: |
        {"apiVersion":"larder.dev/v1alpha1","kind":"TierPolicy","metadata":{"annotations":{},"name":"catalog","namespace":"shop"},"spec":{"tiers":[{"postgres":{"secretRef":{"name":"db"},"table":"larder_catalog"}}],"write":"Through"}}
    creationTimestamp: "2026-12-24T10:04:58Z"
    generation: 1
    name: catalog
    namespace: shop
    resourceVersion: "413"
    uid: 6103fbb9-49af-4af1-ae6f-266acea2cad5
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
        secretRef:
          name: db
        table: larder_catalog
    write: Through
  status:
    backlog: 0
    conditions:
    - lastTransitionTime: "2026-12-24T10:04:58Z"
      message: There is no Secret called db with the label larder.dev/credentials
        in this namespace.
      observedGeneration: 1
      reason: SecretMissing
      status: "False"
      type: Ready
    - lastTransitionTime: "2026-12-24T10:04:58Z"
      message: No member uses the store yet. Name the policy in a NamedCache that
        has pods.
      observedGeneration: 1
      reason: NotTried
      status: "False"
      type: Reachable
    - lastTransitionTime: "2026-12-24T10:04:58Z"
      message: ""
      observedGeneration: 1
      reason: NothingRejected
      status: "True"
      type: Accepted
    observedGeneration: 1
    oldestDirtySeconds: 0
    phase: There is no Secret called db with the label larder.dev/credentials in this
      namespace
    rejected: 0
- apiVersion: larder.dev/v1alpha1
  kind: TierPolicy
  metadata:
    annotations:
      kubectl.kubernetes.io/last-applied-configuration: |
        {"apiVersion":"larder.dev/v1alpha1","kind":"TierPolicy","metadata":{"annotations":{},"name":"media","namespace":"shop"},"spec":{"tiers":[{"disk":{"size":"16Mi"}},{"objectStore":{"url":"file://archives"}}]}}
    creationTimestamp: "2026-12-24T10:04:58Z"
    generation: 1
    name: media
    namespace: shop
    resourceVersion: "415"
    uid: c06ad50e-1cfd-4519-97c8-3ac104378baa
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
    - disk:
        size: 16Mi
    - objectStore:
        packing:
          size: 4Mi
        url: file://archives
  status:
    backlog: 0
    conditions:
    - lastTransitionTime: "2026-12-24T10:04:59Z"
      message: A file:// store works only under `larder dev`, since pods share no
        directory.
      observedGeneration: 1
      reason: StoreNotShared
      status: "False"
      type: Ready
    - lastTransitionTime: "2026-12-24T10:04:59Z"
      message: No member uses the store yet. Name the policy in a NamedCache that
        has pods.
      observedGeneration: 1
      reason: NotTried
      status: "False"
      type: Reachable
    - lastTransitionTime: "2026-12-24T10:04:59Z"
      message: ""
      observedGeneration: 1
      reason: NothingRejected
      status: "True"
      type: Accepted
    observedGeneration: 1
    oldestDirtySeconds: 0
    phase: A file:// store works only under `larder dev`, since pods share no directory
    rejected: 0
- apiVersion: larder.dev/v1alpha1
  kind: TierPolicy
  metadata:
    annotations:
      kubectl.kubernetes.io/last-applied-configuration: |
        {"apiVersion":"larder.dev/v1alpha1","kind":"TierPolicy","metadata":{"annotations":{},"name":"stock","namespace":"shop"},"spec":{"tiers":[{"postgres":{"mapping":{"columns":["name","stock"],"key":"id"},"secretRef":{"name":"db"},"table":"stock"}}],"write":"Behind"}}
    creationTimestamp: "2026-12-24T10:04:58Z"
    generation: 1
    name: stock
    namespace: shop
    resourceVersion: "414"
    uid: 2b3adccd-488b-455a-8455-146223426c3e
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
          key: id
        secretRef:
          name: db
        table: stock
    write: Behind
  status:
    backlog: 0
    conditions:
    - lastTransitionTime: "2026-12-24T10:04:59Z"
      message: There is no Secret called db with the label larder.dev/credentials
        in this namespace.
      observedGeneration: 1
      reason: SecretMissing
      status: "False"
      type: Ready
    - lastTransitionTime: "2026-12-24T10:04:59Z"
      message: No member uses the store yet. Name the policy in a NamedCache that
        has pods.
      observedGeneration: 1
      reason: NotTried
      status: "False"
      type: Reachable
    - lastTransitionTime: "2026-12-24T10:04:59Z"
      message: ""
      observedGeneration: 1
      reason: NothingRejected
      status: "True"
      type: Accepted
    observedGeneration: 1
    oldestDirtySeconds: 0
    phase: There is no Secret called db with the label larder.dev/credentials in this
      namespace
    rejected: 0
kind: List
metadata:
  resourceVersion: ""
