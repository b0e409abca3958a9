apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: deeptail

resources:
  - namespace.yaml
  - volume.yaml
  - network-policy.yaml
  - scheduler.yaml
  - workers.yaml
  - driver.yaml

# Set these to the image that you built from the Dockerfile here.
images:
  - name: deeptail
    newName: registry.example.org/deeptail
    newTag: 0.2.0

replicas:
  - name: deeptail-workers
    count: 4

patches:
  - path: every-pod.yaml
    target:
      kind: Deployment|Job
