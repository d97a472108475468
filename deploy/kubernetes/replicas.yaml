# Five rex replicas, for Kubernetes 1.31 or later.
# These manifests are validated against the schema, and have NOT been run on a cluster.
apiVersion: v1
kind: ConfigMap
metadata:
  name: rexkv
data:
  # One file serves all pods, because a replica takes its id from its certificate.
  replica.toml: |
    peers = [
      "rexkv-1.rexkv:7400", "rexkv-2.rexkv:7400", "rexkv-3.rexkv:7400",
      "rexkv-4.rexkv:7400", "rexkv-5.rexkv:7400",
    ]
    ca = "../keys/ca.pem"
    cert = "../keys/replica.pem"
    key = "../keys/replica.key"
    # cluster = "the id that `rexkv init` prints"

    [replica]
    listen = "0.0.0.0:7400"
    http = "0.0.0.0:9400"
    memory_quota = "1 GiB"
---
apiVersion: v1
kind: Service
metadata:
  name: rexkv
spec:
  clusterIP: None
  # Peers must find a replica before it is ready.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: rexkv}
  ports:
    - {name: rexkv, port: 7400}
    - {name: http, port: 9400}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: rexkv
spec:
  # Five replicas survive two restarts at once. The second is kept for an accident.
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: rexkv}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: rexkv
spec:
  serviceName: rexkv
  # The size is fixed at init. Resize through a backup, never by scaling.
  replicas: 5
  ordinals: {start: 1}
  # No replica is ready before init, and init needs them all.
  podManagementPolicy: Parallel
  # An update replaces one pod, and waits until it is ready, which means recovered.
  updateStrategy: {type: RollingUpdate}
  minReadySeconds: 10
  selector:
    matchLabels: {app.kubernetes.io/name: rexkv}
  template:
    metadata:
      labels: {app.kubernetes.io/name: rexkv}
    spec:
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {app.kubernetes.io/name: rexkv}
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: rexkv
          image: rexkv:0.1.0
          args: [serve, --config, /config/replica.toml, --log-format, json]
          env:
            - name: POD
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
          ports:
            - {name: rexkv, containerPort: 7400}
            - {name: http, containerPort: 9400}
          # There is no liveness probe: to kill a slow replica is to erase it.
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
          # Equal requests and limits make these the last pods that a full node evicts.
          resources:
            requests: {cpu: "1", memory: 1536Mi}
            limits: {cpu: "1", memory: 1536Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          # A container sees only its own key.
          volumeMounts:
            - {name: config, mountPath: /config}
            - {name: keys, mountPath: /keys/ca.pem, subPath: ca.pem}
            - {name: keys, mountPath: /keys/replica.pem, subPathExpr: $(POD).pem}
            - {name: keys, mountPath: /keys/replica.key, subPathExpr: $(POD).key}
      volumes:
        - name: config
          configMap: {name: rexkv}
        - name: keys
          secret: {secretName: rexkv, defaultMode: 0440}
