# Three daemons, each with a third of the services. `replicas` and the N of --shard must agree.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../operators]
patches:
  - path: shards.yaml
