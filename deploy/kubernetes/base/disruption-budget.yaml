# Draining nodes takes one pod at a time, and waits until its replacement is ready.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: probkv
spec:
  maxUnavailable: 1
  # A pod that serves nobody must not hold up a drain.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: probkv
