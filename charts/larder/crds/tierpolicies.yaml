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
    - jsonPath: .spec.write
      name: Write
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
        description: A store that caches load their misses from and commit their changes to.
        properties:
          spec:
            description: The store, and when changes reach it.
            properties:
              maxDelay:
                default: 2s
                description: "With `Behind`: the longest that a change waits while the store is healthy."
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: must be a duration such as 500ms, 2s or 1h30m
                  rule: self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$')
              mode:
                default: Cache
                description: "`Cache`: the store holds everything, and memory a copy of some of it."
                enum:
                - Cache
                type: string
              tiers:
                description: The store. Immutable, except for the Secret that it names.
                items:
                  properties:
                    objectStore:
                      description: One object for each item.
                      nullable: true
                      properties:
                        url:
                          description: |-
                            `file://PATH`, a directory. A relative path lies under the state folder of `larder dev`. Pods share no
                            directory, so on Kubernetes such a policy is not Ready.
                          maxLength: 1024
                          type: string
                          x-kubernetes-validations:
                          - message: must be file://PATH
                            rule: self.matches('^file://.+')
                      required:
                      - url
                      type: object
                    postgres:
                      description: A table that Larder creates and owns.
                      nullable: true
                      properties:
                        secretRef:
                          description: |-
                            A Secret in this namespace with the label `larder.dev/credentials`. It has the key `url`, or the keys `host`,
                            `port`, `dbname`, `username` and `password`, as CloudNativePG's app Secret does.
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
                          description: The table's name, used exactly as written. Several caches may share one.
                          maxLength: 63
                          minLength: 1
                          type: string
                      required:
                      - secretRef
                      - table
                      type: object
                  type: object
                  x-kubernetes-validations:
                  - message: give exactly one of postgres and objectStore
                    rule: has(self.postgres) != has(self.objectStore)
                maxItems: 1
                minItems: 1
                type: array
                x-kubernetes-validations:
                - message: "cannot be changed: what is cached would not match the new store"
                  rule: >-
                    self.all(new, oldSelf.all(old, (has(new.postgres) && has(old.postgres) &&
                    new.postgres.table == old.postgres.table) || (has(new.objectStore) &&
                    has(old.objectStore) && new.objectStore.url == old.objectStore.url)))
              write:
                default: Behind
                description: |-
                  `Through` acknowledges a write when the store has it. `Behind` does so when every copy has it, and commits it
                  within `maxDelay`.
                enum:
                - Through
                - Behind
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
          status:
            description: What the operator sees.
            nullable: true
            properties:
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
              observedGeneration:
                description: The generation of the spec that this status speaks of.
                format: int64
                nullable: true
                type: integer
              phase:
                description: How things stand, in a few words for people. Tools should read the conditions.
                nullable: true
                type: string
            type: object
        required:
        - spec
        title: TierPolicy
        type: object
    served: true
    storage: true
    subresources:
      status: {}
