# A table in MySQL or MariaDB behind a cache. It expects a Secret `mysql` with MYSQL_HOST, MYSQL_USER, MYSQL_PASSWORD and
# MYSQL_DATABASE, and the image: docker build -t mysql-store:0.2.0 examples/mysql
apiVersion: v1
kind: Secret
metadata:
  name: products-store
  labels: {larder.dev/credentials: "true"}
stringData: {token: replace-this}
---
apiVersion: larder.dev/v1alpha1
kind: TierPolicy
metadata: {name: products}
spec:
  tiers:
    - http: {url: "http://localhost:8090", secretRef: {name: products-store}}
---
apiVersion: larder.dev/v1alpha1
kind: NamedCache
metadata: {name: products}
spec: {cluster: products, tierPolicy: products}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: products}
spec:
  replicas: 3
  selector:
    matchLabels: {app: products}
  template:
    metadata:
      labels: {app: products, larder.dev/cluster: products}
    spec:
      containers:
        # Your application's container goes beside this one.
        - name: store
          image: mysql-store:0.2.0
          envFrom: [{secretRef: {name: mysql}}]
          env:
            - {name: STORE_TOKEN, valueFrom: {secretKeyRef: {name: products-store, key: token}}}
