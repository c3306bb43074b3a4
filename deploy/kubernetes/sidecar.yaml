# An application with manx as a native sidecar (Kubernetes 1.29 or later): manx is ready before the
# application starts, and stops after it. Replace the images, the contact point and the secret.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: app
spec:
  replicas: 2
  selector:
    matchLabels: {app: app}
  template:
    metadata:
      labels: {app: app}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8000"
    spec:
      # The application's own time to stop, and manx's --shutdown-timeout after that.
      terminationGracePeriodSeconds: 50
      initContainers:
        - name: manx
          image: manx
          imagePullPolicy: IfNotPresent
          restartPolicy: Always
          env:
            - {name: MANX_CONTACT_POINTS, value: cassandra}
            - {name: MANX_USERNAME_FILE, value: /secrets/username}
            - {name: MANX_PASSWORD_FILE, value: /secrets/password}
            # Keeps requests in the pod's zone. Pods get this label from Kubernetes 1.35 on; without it, no rack is preferred.
            - name: MANX_RACK
              valueFrom:
                fieldRef: {fieldPath: "metadata.labels['topology.kubernetes.io/zone']"}
            - {name: MANX_LOG_FORMAT, value: json}
            # For Prometheus and the kubelet. The CQL port stays on loopback.
            - {name: MANX_HTTP_BIND, value: "0.0.0.0:8000"}
            # Both follow the memory limit below: three eighths of it for requests and replies,
            # and about three quarters for all that Go holds, garbage included.
            - {name: MANX_MEMORY_BUDGET, value: 96MiB}
            - {name: GOMEMLIMIT, value: 200MiB}
          ports:
            - {name: manx-admin, containerPort: 8000}
          startupProbe:
            httpGet: {path: /readiness, port: 8000}
            periodSeconds: 1
            failureThreshold: 300
          readinessProbe:
            httpGet: {path: /readiness, port: 8000}
          livenessProbe:
            httpGet: {path: /liveness, port: 8000}
          resources:
            # No CPU limit: being throttled would put back the tail that manx takes off.
            requests: {cpu: 100m, memory: 48Mi}
            limits: {memory: 256Mi}
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: manx-login, mountPath: /secrets, readOnly: true}
      containers:
        - name: app
          image: your-application
          env:
            - {name: CASSANDRA_CONTACT_POINT, value: "127.0.0.1:9042"}
      volumes:
        - name: manx-login
          secret: {secretName: manx-login}
