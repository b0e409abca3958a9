# Inputs and run folders. It needs POSIX rename, as NFS and CephFS have. For a bucket, see ../kubernetes-bucket.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: deeptail-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 50Gi
