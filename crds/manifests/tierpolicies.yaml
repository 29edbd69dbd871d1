# Generated from the Rust types by `make crds`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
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
        description: >-
          The disk and stores that caches offload to, load their misses from and commit
          their changes to.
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
                      description: "`Through` acknowledges a write when the store has it. With `Never` the item lasts while it is cached."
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
                description: How the time between a member's commits follows the store's latency.
                properties:
                  backOff:
                    default: 0.4
                    description: The share by which it then grows at the floor. Nearer the ceiling it grows less.
                    format: double
                    maximum: 10.0
                    minimum: 0.0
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
                    maximum: 1.0
                    minimum: 0.0
                    type: number
                  tolerance:
                    default: 1.3
                    description: Latency above this many times the best makes the interval grow.
                    format: double
                    maximum: 10.0
                    minimum: 1.0
                    type: number
                type: object
                x-kubernetes-validations:
                - message: floor and ceiling must be from 1ms to 5s, in that order
                  rule: >-
                    duration(self.floor) >= duration('1ms') && duration(self.floor) <=
                    duration(self.ceiling) && duration(self.ceiling) <= duration('5s')
              maxDelay:
                default: 2s
                description: The longest that a change waits to be committed while the store is healthy.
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
                          description: "`Pin` never offloads the item, though a full member may evict it. `Archive` offloads it at once."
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
                      required:
                      - action
                      type: object
                    maxItems: 32
                    type: array
                  sizeWeight:
                    default: 0.25
                    description: >-
                      How much an item's size counts in whether it stays, against how recently and
                      often it is used.
                    format: double
                    maximum: 1.0
                    minimum: 0.0
                    type: number
                  targetUsage:
                    default: 70
                    description: The percentage of each member's budget that is kept in use.
                    format: int32
                    maximum: 95.0
                    minimum: 5.0
                    type: integer
                type: object
                x-kubernetes-validations:
                - fieldPath: .halfLife
                  message: must be at least 1s
                  rule: duration(self.halfLife) >= duration('1s')
              tiers:
                description: >-
                  The nearest first. A disk can be added in front, and a store at the end. Where
                  each lies cannot be changed.
                items:
                  properties:
                    disk:
                      description: "Each member's own volume: more room, and no durability."
                      nullable: true
                      properties:
                        size:
                          description: >-
                            What each cache may take in each member. A pod's volume is sized when the pod
                            is made.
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
                        rule: "!isQuantity(self.size) || !quantity(self.size).isLessThan(quantity('1Mi'))"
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
                          - message: must be an http:// or https:// address, without credentials or a query
                            rule: >-
                              self.matches('^https?://([-a-z0-9.]+|\\[[0-9a-f:]+\\])(:[0-9]{1,5})?(/[-a-zA-Z0-9._~/]*)?$')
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
                          description: A row moves when it has not been written or read for this long.
                          maxLength: 32
                          nullable: true
                          type: string
                          x-kubernetes-validations:
                          - message: must be a duration such as 500ms, 2s or 1h30m
                            rule: self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$')
                        over:
                          description: >-
                            The oldest rows move while a cache's keys and values, with 100 bytes a row,
                            come to more than this.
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
                        rule: "!has(self.after) || duration(self.after) >= duration('1s')"
                    objectStore:
                      description: Items packed into archives.
                      nullable: true
                      properties:
                        account:
                          description: >-
                            The Azure storage account, for `az://` without a Secret, as with workload
                            identity.
                          maxLength: 24
                          nullable: true
                          pattern: ^[a-z0-9]{3,24}$
                          type: string
                        endpoint:
                          description: The service's address, if it is not the cloud's own, as for MinIO.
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
                              description: >-
                                The items in one archive, before compression. It is held to 1/64 of the
                                member's memory.
                              maxLength: 32
                              type: string
                              x-kubernetes-validations:
                              - message: must be a size such as 256Mi or 1Gi
                                rule: self.matches('^[0-9]+([.][0-9]+)?([KMGT]i|[kMGT])?$')
                          type: object
                          x-kubernetes-validations:
                          - fieldPath: .size
                            message: must be from 64Ki to 64Mi
                            rule: "!isQuantity(self.size) || (!quantity(self.size).isLessThan(quantity('64Ki')) && !quantity(self.size).isGreaterThan(quantity('64Mi')))"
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
                        rule: "!has(self.account) || (self.url.startsWith('az://') && !has(self.secretRef))"
                    postgres:
                      description: A table that Larder creates and owns, or with `mapping` one of yours.
                      nullable: true
                      properties:
                        follow:
                          description: |-
                            A row that another program changes shows within a second. The table needs the trigger that `larder trigger`
                            prints. Behind a pooler in transaction mode, the Secret needs a `listenUrl` that goes past it.
                          type: boolean
                        mapping:
                          description: The table is yours, and each row reads as a hash.
                          nullable: true
                          properties:
                            columns:
                              description: The columns that are the hash's fields. One that is NULL is left out.
                              items:
                                maxLength: 63
                                minLength: 1
                                type: string
                              maxItems: 63
                              minItems: 1
                              type: array
                              x-kubernetes-list-type: set
                            key:
                              description: The column whose value, as text, is the item's key. It must be unique.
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
                            rule: "!(has(self.key) && self.key in self.columns) && !(has(self.keys) && self.keys.exists(key, key in self.columns))"
                          - fieldPath: .keys
                            message: has a name twice
                            rule: "!has(self.keys) || self.keys.all(key, self.keys.exists_one(other, other == key))"
                        maxConnections:
                          description: |-
                            The most connections that all members of a cluster together open with this Secret. Where policies share a
                            Secret, the lowest counts. The default is 32.
                          format: int32
                          maximum: 10000.0
                          minimum: 2.0
                          nullable: true
                          type: integer
                        schema:
                          description: The table's schema, if the search path should not decide.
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
                          description: >-
                            The table's name, used exactly as written. Several caches may share one that
                            Larder owns.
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
                        rule: "!has(self.follow) || !self.follow || has(self.mapping)"
                  type: object
                  x-kubernetes-validations:
                  - message: give exactly one of disk, postgres and objectStore, or else http
                    rule: "[has(self.disk), has(self.postgres), has(self.objectStore), has(self.http)].exists_one(given, given)"
                  - fieldPath: .moveDown
                    message: is for postgres
                    rule: "!has(self.moveDown) || has(self.postgres)"
                maxItems: 4
                minItems: 1
                type: array
                x-kubernetes-validations:
                - message: only the first tier can be a disk
                  rule: "self.filter(tier, has(tier.disk)).size() == (has(self[0].disk) ? 1 : 0)"
                - message: "cannot be changed: what is cached would not match the new store"
                  rule: "[has(self[0].disk) && !has(oldSelf[0].disk) ? 1 : 0].all(n, self.size() >= oldSelf.size() + n && [0, 1, 2, 3].all(i, i >= oldSelf.size() || [self[i + n]].all(t, (has(t.disk) && has(oldSelf[i].disk)) || (has(t.http) && has(oldSelf[i].http)) || (has(t.objectStore) && has(oldSelf[i].objectStore) && t.objectStore.url == oldSelf[i].objectStore.url && (!has(t.objectStore.account) || !has(oldSelf[i].objectStore.account) || t.objectStore.account == oldSelf[i].objectStore.account)) || (has(t.postgres) && has(oldSelf[i].postgres) && t.postgres.table == oldSelf[i].postgres.table && (has(t.postgres.schema) ? t.postgres.schema : '') == (has(oldSelf[i].postgres.schema) ? oldSelf[i].postgres.schema : '') && (has(t.postgres.mapping) ? has(oldSelf[i].postgres.mapping) && t.postgres.mapping == oldSelf[i].postgres.mapping : !has(oldSelf[i].postgres.mapping))))))"
                - message: "moveDown cannot be taken away: as a mirror, the bucket would bring deleted items back"
                  rule: "!oldSelf.exists(tier, has(tier.moveDown)) || self.exists(tier, has(tier.moveDown))"
              warmUp:
                default:
                  rate: 50000
                description: How a partition that starts empty is filled from the store, in the background.
                properties:
                  rate:
                    default: 50000
                    description: How many items all members of a cache together load in a second.
                    format: int32
                    maximum: 10000000.0
                    minimum: 1.0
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
              rule: >-
                duration(self.maxDelay) >= duration('1ms') && duration(self.maxDelay) <=
                duration('1h')
            - fieldPath: .write
              message: needs a store; a disk is written only on offload
              rule: "!has(self.write) || self.write == 'OnOffload' || self.tiers.exists(tier, !has(tier.disk))"
            - fieldPath: .mode
              message: Hierarchical takes one store; to have items move between two, give moveDown
              rule: self.mode == 'Cache' || self.tiers.filter(tier, !has(tier.disk)).size() <= 1
            - fieldPath: .tiers
              message: a mapped table must be the only store, in mode Cache
              rule: "!self.tiers.exists(tier, has(tier.postgres) && has(tier.postgres.mapping)) || (self.mode == 'Cache' && self.tiers.filter(tier, !has(tier.disk)).size() == 1)"
            - fieldPath: .tiers
              message: an application must be the only store, in mode Cache
              rule: "!self.tiers.exists(tier, has(tier.http)) || (self.mode == 'Cache' && self.tiers.filter(tier, !has(tier.disk)).size() == 1)"
            - fieldPath: .tiers
              message: "moveDown takes two stores: postgres, and then objectStore"
              rule: "!self.tiers.exists(tier, has(tier.moveDown)) || (self.tiers.filter(tier, !has(tier.disk)).size() == 2 && has(self.tiers[self.tiers.size() - 1].objectStore))"
            - fieldPath: .classes
              message: need a store that is written
              rule: "!has(self.classes) || self.classes.size() == 0 || (self.tiers.exists(tier, !has(tier.disk)) && (has(self.write) ? self.write != 'Never' : !self.tiers.exists(tier, has(tier.postgres) && has(tier.postgres.mapping))))"
            - fieldPath: .classes
              message: Never is not for a mapped table, nor with a tag for an application
              rule: "!has(self.classes) || self.classes.all(it, it.write != 'Never' || !self.tiers.exists(tier, (has(tier.postgres) && has(tier.postgres.mapping)) || (has(tier.http) && has(it.tag))))"
          status:
            description: What the operator sees.
            nullable: true
            properties:
              backlog:
                description: >-
                  Changes that are due and that the store does not have, over all the caches that
                  use the policy.
                format: int64
                nullable: true
                type: integer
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
              itemsUnsaved:
                description: Items that were in memory before the store was added, and are yet to be stored.
                format: int64
                nullable: true
                type: integer
              itemsWarmed:
                description: Items that the members which are running have loaded for that.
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
                description: Partitions that have started empty and are being filled from the store.
                format: int64
                nullable: true
                type: integer
              phase:
                description: How things stand, in a few words for people. Tools should read the conditions.
                nullable: true
                type: string
              rejected:
                description: Changes that the store has refused to the members that are running.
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
