# Build the Dockerfile, push it, and name it under `images`. Replace config.yaml with what `queuesight init` prints.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [statefulset.yaml, service.yaml]
images:
  - {name: queuesight, newName: queuesight, newTag: 0.3.0}
configMapGenerator:
  - {name: queuesight, files: [config.yaml]}
