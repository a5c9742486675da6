# A cluster for the dask-kubernetes operator. See README.md beside this file.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: daskrecon
spec:
  scheduler:
    spec:
      securityContext: &unprivileged
        runAsNonRoot: true
        fsGroup: 1000
      automountServiceAccountToken: false
      containers:
        - name: scheduler
          image: &image registry.example.org/daskrecon:0.1.0
          args: [dask, scheduler]
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
          resources:
            requests: {cpu: "1", memory: 2Gi}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: daskrecon
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
  worker:
    replicas: 8
    spec:
      securityContext: *unprivileged
      automountServiceAccountToken: false
      containers:
        - name: worker
          image: *image
          # The operator sets DASK_SCHEDULER_ADDRESS and DASK_WORKER_NAME.
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1", --memory-limit, 2GB, --no-dashboard]
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
          volumeMounts:
            - {name: data, mountPath: /data}
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: daskrecon-data}
---
# Whoever reaches the scheduler or a worker can run code there. This admits only the cluster's own
# pods, the operator, and client pods with the label daskrecon/client: "true".
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: daskrecon
spec:
  podSelector: &cluster
    matchLabels:
      dask.org/cluster-name: daskrecon
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector: *cluster
        - podSelector:
            matchLabels: {daskrecon/client: "true"}
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
