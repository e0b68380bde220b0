# The base, for a cluster with the Prometheus operator. scaledobject.yaml is an example to apply beside your service.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../base, servicemonitor.yaml]
