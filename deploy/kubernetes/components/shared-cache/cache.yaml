apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: probkv-shared-cache
  labels:
    app.kubernetes.io/name: probkv
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 100Gi
