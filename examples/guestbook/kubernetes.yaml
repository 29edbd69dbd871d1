apiVersion: larder.dev/v1alpha1
kind: NamedCache
metadata:
  name: guestbook
spec:
  cluster: guestbook
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: guestbook
spec:
  replicas: 3
  selector:
    matchLabels: {app: guestbook}
  template:
    metadata:
      labels:
        app: guestbook
        larder.dev/cluster: guestbook   # all that the application's pods need
    spec:
      topologySpreadConstraints:
        - {topologyKey: topology.kubernetes.io/zone, maxSkew: 1, whenUnsatisfiable: ScheduleAnyway,
           labelSelector: {matchLabels: {app: guestbook}}}
      containers:
        - name: guestbook
          image: guestbook:0.2.0
          ports: [{containerPort: 8080}]
---
apiVersion: v1
kind: Service
metadata:
  name: guestbook
spec:
  selector: {app: guestbook}
  ports: [{port: 8080}]
