# Models and compiled kernels, kept across restarts.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: probkv-cache
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 100Gi
