apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: queuesight
spec:
  replicas: 3
  template:
    spec:
      containers:
        - name: queuesight
          # A pod's name ends in its ordinal, which --shard reads.
          args: [run, /etc/queuesight/config.yaml, --listen, "0.0.0.0:9753", --shard, "$(POD_NAME)/3"]
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
