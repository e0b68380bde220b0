apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: queuesight
  labels: {app.kubernetes.io/name: queuesight}
spec:
  serviceName: queuesight
  replicas: 1
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: queuesight}
  template:
    metadata:
      labels: {app.kubernetes.io/name: queuesight}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: queuesight
          image: queuesight
          args: [run, /etc/queuesight/config.yaml, --listen, "0.0.0.0:9753"]
          env:
            - {name: QUEUESIGHT_STATE, value: /var/lib/queuesight}
          ports:
            - {name: http, containerPort: 9753}
          startupProbe:  # the first start compiles the solver
            httpGet: {path: /-/ready, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /-/ready, port: http}
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /-/healthy, port: http}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 250m, memory: 512Mi}
            limits: {memory: 1536Mi}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/queuesight, readOnly: true}
            - {name: state, mountPath: /var/lib/queuesight}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: config, configMap: {name: queuesight}}
        - {name: tmp, emptyDir: {}}
  volumeClaimTemplates:
    - metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 2Gi}
