# Generated from the Rust types by `make crds`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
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
            description: Which keys belong to the region, and what is different for them.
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
                description: Which of its items make room. Without it, as in the parent or the cache.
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
                description: >-
                  The most that it may take in any one member, with its secondary copies and the
                  regions nested in it.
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
                description: >-
                  The lifetime of a write that gives none. Without it, that of the parent or the
                  cache.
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
              rule: "!has(self.ttl) || duration(self.ttl) >= duration('1ms')"
            - fieldPath: .keyPrefix
              message: cannot be changed
              rule: "has(self.keyPrefix) ? has(oldSelf.keyPrefix) && self.keyPrefix == oldSelf.keyPrefix : !has(oldSelf.keyPrefix)"
            - fieldPath: .maxMemory
              message: must be at least 64Ki
              rule: "!has(self.maxMemory) || !isQuantity(self.maxMemory) || !quantity(self.maxMemory).isLessThan(quantity('64Ki'))"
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
              partition:
                description: The partition that holds a co-located region.
                format: int32
                minimum: 0.0
                nullable: true
                type: integer
              phase:
                description: How things stand, in a few words for people. Tools should read the conditions.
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
