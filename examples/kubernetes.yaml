# A cache in front of Postgres. Put your database's URL in the Secret, apply this file, and give the pods of a
# workload in the same namespace the label `larder.dev/cluster: shop`.
apiVersion: larder.dev/v1alpha1
kind: NamedCache
metadata:
  name: catalog
spec:
  cluster: shop
  tierPolicy: catalog-store
  placement:
    minSeparation: zone
---
apiVersion: larder.dev/v1alpha1
kind: TierPolicy
metadata:
  name: catalog-store
spec:
  tiers:
    - postgres:
        secretRef: {name: catalog-db}
        table: larder_catalog
---
apiVersion: v1
kind: Secret
metadata:
  name: catalog-db
  labels:
    larder.dev/credentials: "true"
stringData:
  url: postgres://shop:change-me@postgres:5432/postgres
