# The web pods and the workers are members of one cluster, so each finds the same queue at its own localhost.
# Their URL is as it was for a managed Redis, but for the host. Larder accepts any login there.
apiVersion: larder.dev/v1alpha1
kind: NamedCache
metadata:
  name: jobs
spec:
  cluster: jobs
  redisDatabase: 1   # so that the queue's database can have settings and regions of its own
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: jobs-web
spec:
  replicas: 3
  selector:
    matchLabels: {app: jobs-web}
  template:
    metadata:
      labels:
        app: jobs-web
        larder.dev/cluster: jobs
    spec:
      topologySpreadConstraints:
        - {topologyKey: topology.kubernetes.io/zone, maxSkew: 1, whenUnsatisfiable: ScheduleAnyway,
           labelSelector: {matchLabels: {app: jobs-web}}}
      containers:
        - name: web
          image: jobs:0.2.0
          env: [{name: REDIS_URL, value: "redis://default:secret@localhost:6379/1"}]
          ports: [{containerPort: 8080}]
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: jobs-worker
spec:
  replicas: 3
  selector:
    matchLabels: {app: jobs-worker}
  template:
    metadata:
      labels:
        app: jobs-worker
        larder.dev/cluster: jobs
    spec:
      topologySpreadConstraints:
        - {topologyKey: topology.kubernetes.io/zone, maxSkew: 1, whenUnsatisfiable: ScheduleAnyway,
           labelSelector: {matchLabels: {app: jobs-worker}}}
      containers:
        - name: worker
          image: jobs:0.2.0
          command: [python, /app/worker.py]
          env: [{name: REDIS_URL, value: "redis://default:secret@localhost:6379/1"}]
---
apiVersion: v1
kind: Service
metadata:
  name: jobs
spec:
  selector: {app: jobs-web}
  ports: [{port: 8080}]
