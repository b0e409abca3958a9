# The run lives in a bucket and the inputs on a volume that all pods only read, so none needs ReadWriteMany.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - ../kubernetes

patches:
  - target: {kind: Job}
    patch: |
      # Put your own scan here, with its inputs under /data.
      - op: replace
        path: /spec/template/spec/containers/0/args
        value:
          - genes
          - --sumstats=/data/study/trait.glm.linear.gz
          - --ld-ref=/data/study/panel
          - --genes=/data/study/genes.gene.loc
          - --out=s3://runs/scan
          - --scheduler=tls://deeptail-scheduler:8786
          - --tls=/keys

  - target: {name: deeptail-(driver|workers)}
    path: reader.yaml

  - target: {kind: PersistentVolumeClaim}
    patch: |
      # Add the dataSource or the volumeName that holds your inputs.
      - {op: replace, path: /spec/accessModes, value: [ReadOnlyMany]}

  - target: {kind: NetworkPolicy}
    patch: |
      # The store's port. Add its addresses under `to`, if they are fixed.
      - op: add
        path: /spec/egress/-
        value:
          ports:
            - {protocol: TCP, port: 443}
