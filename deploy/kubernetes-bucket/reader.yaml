# The driver and the workers get the AWS_* variables of a secret, and may only read the volume.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: reader
spec:
  template:
    spec:
      containers:
        - name: deeptail
          envFrom:
            - secretRef: {name: deeptail-bucket}
          volumeMounts:
            - {name: data, mountPath: /data, readOnly: true}
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: deeptail-data, readOnly: true}
