# A guarded worker that restarts by evicting its own pod. See docs/guides/kubernetes.md.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: worker
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: heroku-jobs
rules:
  # To read the grace period, and to set the deletion cost.
  - { apiGroups: [""], resources: [pods], verbs: [get, patch] }
  - { apiGroups: [""], resources: [pods/eviction], verbs: [create] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: heroku-jobs-worker
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: heroku-jobs }
subjects:
  - { kind: ServiceAccount, name: worker }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: worker
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: worker }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: worker
spec:
  replicas: 2
  selector:
    matchLabels: { app: worker }
  template:
    metadata:
      labels: { app: worker }
    spec:
      serviceAccountName: worker
      # Running jobs get this long, less 5 s, and are then handed back.
      terminationGracePeriodSeconds: 120
      containers:
        - name: worker
          image: my-app
          # Not "npm start", which can keep SIGTERM from the worker.
          command: [node, worker.js]
          resources:
            limits: { memory: 512Mi }
          env:
            - { name: MAX_RSS, value: "85%" }
            - { name: JOBS_PLATFORM_API, value: "on" }
            - { name: JOBS_LIVENESS_PORT, value: "7433" }
            - { name: REDIS_URL, valueFrom: { secretKeyRef: { name: redis, key: url } } }
          livenessProbe: { httpGet: { path: /, port: 7433 }, timeoutSeconds: 5, failureThreshold: 6 }
          readinessProbe: { httpGet: { path: /ready, port: 7433 }, timeoutSeconds: 5 }
