groups:
  - name: larder
    rules:
      - alert: LarderCopiesMissing
        expr: larder_cache_copies_in_sync < larder_cache_copies_wanted and larder_cache_members > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.cache_namespace }}/{{ $labels.cache }} lacks copies. Its condition Settled says why."
      - alert: LarderPartitionsUnavailable
        expr: larder_cache_partitions_unavailable > 0 and larder_cache_members > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.cache_namespace }}/{{ $labels.cache }} has partitions with no live copy."
      - alert: LarderZoneLossNotSurvived
        expr: larder_cache_zone_loss_unsurvived == 1 and larder_cache_members > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.cache_namespace }}/{{ $labels.cache }} would lose data with a zone. Spread its pods."
      - alert: LarderNoMemberToSpare
        expr: larder_cluster_members_needed > 1 and larder_cluster_members_needed >= (larder_cluster_storage_members > 0)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The data of {{ $labels.cache_namespace }}/{{ $labels.cache_cluster }} needs {{ $value }} members for all its copies, and has none to spare. Add pods or memory before you scale in."
      - alert: LarderManyExceptions
        expr: larder_cache_exceptions > larder_cache_copies_wanted / 10
        for: 30m
        labels: {severity: info}
        annotations:
          summary: "Over a tenth of the copies of {{ $labels.cache_namespace }}/{{ $labels.cache }} are exceptions."
      - alert: LarderBacklogOld
        expr: max by (namespace, cache) (larder_store_backlog_age_seconds) > 120
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Changes to {{ $labels.namespace }}/{{ $labels.cache }} are not being stored. See its TierPolicy."
      - alert: LarderChangesRejected
        expr: sum by (namespace) (increase(larder_store_items_total{result="rejected"}[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "A store in {{ $labels.namespace }} has refused changes. The members' logs have their keys."
      - alert: LarderStoreNeedsAttention
        expr: min by (namespace, cache) (larder_store_up) == 0 or max by (namespace, cache) (larder_store_needs_attention) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The store of {{ $labels.namespace }}/{{ $labels.cache }} needs attention. See its TierPolicy."
      - alert: LarderMemoryFull
        expr: sum without (cache) (larder_lasting_bytes) > 0.9 * larder_budget_bytes
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} is nearly full of what cannot be evicted. Raise memory."
      - alert: LarderLastingItemsEvicted
        expr: sum by (namespace, cache) (increase(larder_evicted_lasting_items_total[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.cache }} has evicted lists, streams or items without a TTL. Raise memory, or see its eviction and ttl."
      - alert: LarderNoLeader
        expr: absent(larder_operator_leader == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No operator leads, so nothing fails over.
