# Five hybrid replicas, for Kubernetes 1.31 or later, with a volume each from the default class.
apiVersion: scheduling.k8s.io/v1
kind: PriorityClass
metadata:
  name: rexkv
# The highest that is not the system's: to lose three replicas at once takes a revival.
value: 1000000000
description: rexkv replicas
---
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
    ca = "../ca.pem"
    cert = "replica.pem"
    key = "replica.key"
    # cluster = "the id that `rexkv init` prints"

    [replica]
    listen = "0.0.0.0:7400"
    http = "0.0.0.0:9400"
    memory_quota = "1 GiB"
    data_dir = "/data/log"
    sealing_key_file = "replica.seal"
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
  # Scaling changes no quorum. Only `rexkv members` does, and its newcomers need configs of their own.
  replicas: 5
  ordinals: {start: 1}
  # No replica is ready before init, and init needs them all.
  podManagementPolicy: Parallel
  # An update replaces one pod, and waits until it is ready, which means recovered.
  updateStrategy: {type: RollingUpdate}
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
      priorityClassName: rexkv
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: rexkv
          image: rexkv:0.1.0
          args: [serve, --config, /config/$(POD)/replica.toml, --log-format, json]
          env:
            - name: POD
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
          ports:
            - {name: rexkv, containerPort: 7400}
            - {name: http, containerPort: 9400}
          # There is no liveness probe: to kill slow replicas can stop the cluster.
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
            # The pause between two pods of an update. It is not `minReadySeconds`, which older
            # Kubernetes ignores under the policy Parallel.
            successThreshold: 6
          # A node that is short of memory or disk first evicts the pods that use more than they
          # request, and then goes by priority. So stderr's log has a request too. It can still come to
          # a replica, and it heeds no disruption budget.
          resources:
            requests: {cpu: "1", memory: 1536Mi, ephemeral-storage: 256Mi}
            limits: {cpu: "1", memory: 1536Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          # A whole volume, because a file that is mounted by subPath is never updated. The price is
          # that every pod can read the keys of all five.
          volumeMounts:
            - {name: config, mountPath: /config, readOnly: true}
            - {name: data, mountPath: /data}
      volumes:
        - name: config
          projected:
            defaultMode: 0440
            sources:
              - configMap:
                  name: rexkv
                  items:
                    - {key: replica.toml, path: rexkv-1/replica.toml}
                    - {key: replica.toml, path: rexkv-2/replica.toml}
                    - {key: replica.toml, path: rexkv-3/replica.toml}
                    - {key: replica.toml, path: rexkv-4/replica.toml}
                    - {key: replica.toml, path: rexkv-5/replica.toml}
              - secret:
                  name: rexkv
                  items:
                    - {key: ca.pem, path: ca.pem}
                    - {key: rexkv-1.pem, path: rexkv-1/replica.pem}
                    - {key: rexkv-1.key, path: rexkv-1/replica.key}
                    - {key: rexkv-1.seal, path: rexkv-1/replica.seal}
                    - {key: rexkv-2.pem, path: rexkv-2/replica.pem}
                    - {key: rexkv-2.key, path: rexkv-2/replica.key}
                    - {key: rexkv-2.seal, path: rexkv-2/replica.seal}
                    - {key: rexkv-3.pem, path: rexkv-3/replica.pem}
                    - {key: rexkv-3.key, path: rexkv-3/replica.key}
                    - {key: rexkv-3.seal, path: rexkv-3/replica.seal}
                    - {key: rexkv-4.pem, path: rexkv-4/replica.pem}
                    - {key: rexkv-4.key, path: rexkv-4/replica.key}
                    - {key: rexkv-4.seal, path: rexkv-4/replica.seal}
                    - {key: rexkv-5.pem, path: rexkv-5/replica.pem}
                    - {key: rexkv-5.key, path: rexkv-5/replica.key}
                    - {key: rexkv-5.seal, path: rexkv-5/replica.seal}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        # A log stays within three times the data.
        resources: {requests: {storage: 4Gi}}
