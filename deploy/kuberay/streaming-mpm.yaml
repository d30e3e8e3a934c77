# streaming-mpm on Kubernetes, with the KubeRay operator, 1.4 or later. See docs/cluster.md.
#
# THIS MANIFEST HAS NOT BEEN RUN: there was no Kubernetes to run it on. The tests check only that it
# parses, that its names agree, and that serve knows its settings.
#
# It expects a broker and a PostgreSQL of your own, and these:
#   docker build -f deploy/Dockerfile --build-arg EXTRAS='[ray]' -t streaming-mpm:ray .
#   kubectl create secret generic streaming-mpm \
#     --from-literal=MPM_STATE='postgresql://mpm:PASSWORD@postgresql/mpm' \
#     --from-literal=MPM_PASSWORD='THE BROKER PASSWORD' \
#     --from-literal=RAY_AUTH_TOKEN="$(openssl rand -hex 32)"
---
# Even with its statistics off, Ray's head asks the clouds' metadata services where it is, unless
# it finds this file in its home.
apiVersion: v1
kind: ConfigMap
metadata:
  name: streaming-mpm-ray
data:
  ray_bootstrap_config.yaml: "provider: {type: local}"
---
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: streaming-mpm
spec:
  headGroupSpec:
    # With no cores the head gets no shard.
    rayStartParams: {num-cpus: "0", include-dashboard: "false", node-manager-port: "6380"}
    template:
      spec:
        containers:
          - name: ray
            image: streaming-mpm:ray
            env: &ray-environment
              - {name: HOME, value: /tmp/home}
              - {name: RAY_USAGE_STATS_ENABLED, value: "0"}
              - {name: RAY_USAGE_STATS_REPORT_URL, value: ""}
              - {name: RAY_AUTH_MODE, value: token}
              - name: RAY_AUTH_TOKEN
                valueFrom: {secretKeyRef: {name: streaming-mpm, key: RAY_AUTH_TOKEN}}
            ports:
              - {name: gcs-server, containerPort: 6379}
            # The operator's own probes ask Ray's dashboard agent, which the image does not have.
            readinessProbe: &node-probe
              tcpSocket: {port: 6380}
              initialDelaySeconds: 20
              failureThreshold: 12
            livenessProbe: *node-probe
            resources:
              requests: {cpu: "1", memory: 2Gi}
              limits: {memory: 2Gi}
            volumeMounts:
              - {name: home, mountPath: /tmp/home}
        volumes:
          - {name: home, configMap: {name: streaming-mpm-ray}}
  workerGroupSpecs:
    - groupName: shards
      replicas: 4
      minReplicas: 4
      maxReplicas: 4
      rayStartParams: {num-cpus: "2", node-manager-port: "6380"}
      template:
        spec:
          containers:
            - name: ray
              image: streaming-mpm:ray
              env: *ray-environment
              readinessProbe: *node-probe
              livenessProbe: *node-probe
              resources:
                requests: {cpu: "2", memory: 4Gi}
                limits: {memory: 4Gi}
---
# serve has to run on a node of the cluster, so its pod joins as one that has no cores.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: streaming-mpm
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app: streaming-mpm}
  template:
    metadata:
      labels: {app: streaming-mpm}
    spec:
      terminationGracePeriodSeconds: 45
      containers:
        - name: serve
          image: streaming-mpm:ray
          command: [sh, -c]
          args:
            - >-
              ray start --address="$MPM_RAY" --num-cpus=0 --object-store-memory=200000000
              && exec streaming-mpm serve
          envFrom:
            - secretRef: {name: streaming-mpm}
          env:
            - {name: HOME, value: /tmp}
            - {name: RAY_AUTH_MODE, value: token}
            - {name: RAY_USAGE_STATS_ENABLED, value: "0"}
            - {name: MPM_RAY, value: "streaming-mpm-head-svc:6379"}
            - {name: MPM_SHARDS, value: "8"}
            - {name: MPM_BROKER, value: "mqtt://mosquitto:1883"}
            - {name: MPM_USERNAME, value: mpm-service}
            - {name: MPM_HTTP, value: "0.0.0.0:9464"}
            # Add any other name under which you reach the Service. Probes use an IP address.
            - {name: MPM_ALLOWED_HOST, value: "streaming-mpm,streaming-mpm.default.svc"}
          ports:
            - {name: http, containerPort: 9464}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            failureThreshold: 30
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 10
          readinessProbe:
            httpGet: {path: /readyz, port: http}
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: streaming-mpm
spec:
  selector: {app: streaming-mpm}
  # The metrics matter most while a shard is down.
  publishNotReadyAddresses: true
  ports:
    - {name: http, port: 9464, targetPort: http}
