# The base, for a cluster with the Prometheus operator. The other two files are examples to apply beside your service.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../base, servicemonitor.yaml]
