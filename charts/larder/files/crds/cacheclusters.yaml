# Generated from the Rust types by `make crds`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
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
        description: >-
          The pods that hold a set of caches. The operator makes one with default
          settings for a NamedCache that has none.
        properties:
          spec:
            default: {}
            description: Settings for the pods that carry the label `larder.dev/cluster` with this name.
            properties:
              cpu:
                default: 1
                description: >-
                  The CPU limit of each sidecar in cores, and so its number of threads. A change
                  reaches new pods.
                format: int32
                maximum: 64.0
                minimum: 1.0
                type: integer
              dedicated:
                default:
                  maxAutomatic: 100
                  replicas: 0
                description: Members that the operator runs, with no application beside them.
                properties:
                  maxAutomatic:
                    default: 100
                    description: |-
                      How many more the operator may start while the application's pods cannot hold the data. They only replace room
                      that has gone, or give an only pod's data its second copy. With 0 it starts none.
                    format: int32
                    maximum: 1000.0
                    minimum: 0.0
                    type: integer
                  replicas:
                    default: 0
                    description: How many always run, and add to the cluster's room. `kubectl scale` sets this.
                    format: int32
                    maximum: 1000.0
                    minimum: 0.0
                    type: integer
                  template:
                    description: >-
                      Settings for their pods, as in a Deployment. A change replaces the pods one by
                      one.
                    nullable: true
                    properties:
                      metadata:
                        description: What the pods are marked with.
                        nullable: true
                        properties:
                          annotations:
                            additionalProperties:
                              type: string
                            description: Larder's own annotations for pods work here too.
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
                            description: >-
                              As in a pod. A `podAntiAffinity` replaces Larder's own, which spreads the
                              members over the topology.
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
                            description: The identity with which members reach a cloud's object storage.
                            nullable: true
                            type: string
                          terminationGracePeriodSeconds:
                            description: The time that a member has to hand over, if not 120.
                            format: int32
                            minimum: 0.0
                            nullable: true
                            type: integer
                          tolerations:
                            description: The taints that a node may have.
                            items:
                              properties:
                                effect:
                                  description: "`NoSchedule`, `PreferNoSchedule` or `NoExecute`. Without one, all three."
                                  nullable: true
                                  type: string
                                key:
                                  description: The taint's key. Without one, `Exists` matches every taint.
                                  nullable: true
                                  type: string
                                operator:
                                  description: "`Equal`, the default, or `Exists`."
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
                description: How long a member may be silent before its partitions fail over.
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: must be a duration such as 500ms, 2s or 1h30m
                  rule: self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$')
              memory:
                default: 256Mi
                description: >-
                  The memory limit of each sidecar, from which its budget for data is derived. A
                  change reaches new pods.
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
                    description: Outermost first. Nodes without a level's label share one unknown unit of it.
                    items:
                      properties:
                        name:
                          description: What status, `minSeparation` and `domain` call this level.
                          maxLength: 63
                          minLength: 1
                          type: string
                          x-kubernetes-validations:
                          - message: member and none are reserved
                            rule: self != 'member' && self != 'none'
                        nodeLabel:
                          description: The node label whose value names a node's unit of this level.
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
                    description: >-
                      What is known of how likely nodes are to fail. The first rule that matches a
                      node applies.
                    items:
                      properties:
                        failureProbability:
                          description: |-
                            A member on such a node gets that much less of a share of copies, and none above a cache's
                            `maxFailureProbability`.
                          format: double
                          maximum: 1.0
                          minimum: 0.0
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
              rule: "!has(self.memory) || !isQuantity(self.memory) || !quantity(self.memory).isLessThan(quantity('64Mi'))"
            - fieldPath: .failureTimeout
              message: must be from 200ms to 5m
              rule: "!has(self.failureTimeout) || (duration(self.failureTimeout) >= duration('200ms') && duration(self.failureTimeout) <= duration('5m'))"
          status:
            description: What the operator sees.
            nullable: true
            properties:
              automaticReplicas:
                description: How many dedicated members the operator has asked for by itself.
                format: int32
                minimum: 0.0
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
              dedicatedReplicas:
                description: The pods of all dedicated members.
                format: int32
                minimum: 0.0
                nullable: true
                type: integer
              dedicatedSelector:
                description: The label selector for them.
                nullable: true
                type: string
              down:
                description: Members that are out of reach.
                format: int32
                minimum: 0.0
                nullable: true
                type: integer
              draining:
                description: Members that are handing their copies over.
                format: int32
                minimum: 0.0
                nullable: true
                type: integer
              fewestMembers:
                description: How many it needs for one copy. With fewer, data is lost.
                format: int32
                minimum: 0.0
                nullable: true
                type: integer
              members:
                description: Members that are serving, clients included.
                format: int32
                minimum: 0.0
                nullable: true
                type: integer
              membersNeeded:
                description: >-
                  How many members of the present size the data needs for all its copies, with
                  headroom for writes.
                format: int32
                minimum: 0.0
                nullable: true
                type: integer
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
