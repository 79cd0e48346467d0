# One overlayd node on each machine of a cluster. It needs the secret of secret.example.yaml, and the image in a
# registry of yours. Applications connect to nats://overlayd:4222 with the token, and reach their own machine's node.

apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: overlayd
  labels: {app.kubernetes.io/name: overlayd}
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: overlayd}
  # One at a time, and never two of one name at once.
  updateStrategy:
    type: RollingUpdate
    rollingUpdate: {maxUnavailable: 1, maxSurge: 0}
  minReadySeconds: 5
  template:
    metadata:
      labels: {app.kubernetes.io/name: overlayd}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false  # they would make variables that start with OVERLAYD_
      terminationGracePeriodSeconds: 40  # more than lame_duck, drain_timeout and 5 s together
      securityContext:
        runAsNonRoot: true
        runAsUser: 7464
        runAsGroup: 7464
        fsGroup: 7464
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: overlayd
          image: registry.example.com/overlayd:0.2.0
          env:
            - name: OVERLAYD_NAME  # at most 64 bytes
              valueFrom:
                fieldRef: {fieldPath: spec.nodeName}
            # To span clusters, add a node of each other cluster here, and give the mesh port below a hostPort.
            - {name: OVERLAYD_JOIN, value: "overlayd-mesh:7464"}
            - {name: OVERLAYD_CLIENTS, value: ":4222"}
            - {name: OVERLAYD_HTTP, value: ":8222"}
            - {name: OVERLAYD_KEY_FILE, value: /run/secrets/overlayd/key}
            - {name: OVERLAYD_TOKEN_FILE, value: /run/secrets/overlayd/token}
            - {name: OVERLAYD_LOG_FORMAT, value: json}
            # What each machine may send to the others. Left out, it is estimated.
            # - {name: OVERLAYD_UPLINK, value: 1Gbit}
          ports:
            - {name: mesh, containerPort: 7464, protocol: UDP}
            - {name: clients, containerPort: 4222}
            - {name: http, containerPort: 8222}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 1
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
          resources:
            # Memory covers the node, 64 MiB kept for repair, 128 MiB of held publishes, and a few slow clients at 64 MiB.
            requests: {cpu: 250m, memory: 192Mi}
            # A node is one thread, so this limit hardly ever throttles it. A lower one would, and add delay.
            limits: {cpu: "2", memory: 768Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: secrets, mountPath: /run/secrets/overlayd, readOnly: true}
      volumes:
        - name: secrets
          secret:
            secretName: overlayd
            defaultMode: 288  # 0440
---
# The seed nodes: this name resolves to every node.
apiVersion: v1
kind: Service
metadata:
  name: overlayd-mesh
  labels: {app.kubernetes.io/name: overlayd}
spec:
  clusterIP: None
  publishNotReadyAddresses: true  # a node becomes ready by finding the others
  selector: {app.kubernetes.io/name: overlayd}
  ports:
    - {name: mesh, port: 7464, targetPort: mesh, protocol: UDP}
---
apiVersion: v1
kind: Service
metadata:
  name: overlayd
  labels: {app.kubernetes.io/name: overlayd}
spec:
  internalTrafficPolicy: Local
  selector: {app.kubernetes.io/name: overlayd}
  ports:
    - {name: clients, port: 4222, targetPort: clients}
    - {name: http, port: 8222, targetPort: http}
