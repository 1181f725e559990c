apiVersion: apps/v1
kind: Deployment
metadata:
  name: probkv
spec:
  replicas: 2
  # A new pod is ready before an old one ends, which takes a spare GPU: see components/no-spare-gpu.
  strategy:
    type: RollingUpdate
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  # Longer than an old pod may take to end and a new one to start.
  progressDeadlineSeconds: 2400
  template:
    spec:
      automountServiceAccountToken: false
      # The preStop pause, then --shutdown-timeout, and some seconds to exit.
      terminationGracePeriodSeconds: 150
      # A Service named vllm in the namespace would set VLLM_PORT, which vLLM reads as its own.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        # Makes the cache volume writable.
        fsGroup: 2000
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      # On different nodes, where there is a choice.
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: probkv
      tolerations:
        - key: nvidia.com/gpu
          operator: Exists
          effect: NoSchedule
      containers:
        - name: probkv
          image: probkv:0.1.0
          args: [--config, configs/qwen3-4b.yaml, --shutdown-timeout, "120"]
          env:
            - name: VLLM_API_KEY
              valueFrom:
                secretKeyRef: {name: probkv, key: api-key}
            - name: HF_TOKEN
              valueFrom:
                secretKeyRef: {name: probkv, key: hf-token, optional: true}
          ports:
            - name: http
              containerPort: 8000
          resources:
            requests:
              cpu: "4"
              memory: 16Gi
            limits:
              nvidia.com/gpu: 1
          # Up to 30 minutes: the first start downloads the model and compiles kernels.
          startupProbe:
            httpGet: {path: /health, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 180
          # Fails while the engine hangs, sleeps or is paused.
          readinessProbe:
            httpGet: {path: "/health_generate?timeout_s=20", port: http}
            periodSeconds: 10
            timeoutSeconds: 25
          # Fails only if it hangs. One long wait, as many short ones could all fall in slow steps.
          livenessProbe:
            httpGet: {path: "/health_live?timeout_s=120", port: http}
            periodSeconds: 20
            timeoutSeconds: 125
            failureThreshold: 2
            # A hung engine has nothing to drain.
            terminationGracePeriodSeconds: 15
          # New requests stop arriving only a few seconds after the pod is told to end.
          lifecycle:
            preStop:
              sleep: {seconds: 10}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: cache, mountPath: /home/vllm/.cache}
            - {name: shared-memory, mountPath: /dev/shm}
      volumes:
        # Models and compiled kernels. Pods on two nodes could not share a ReadWriteOnce volume.
        - name: cache
          ephemeral:
            volumeClaimTemplate:
              spec:
                accessModes: [ReadWriteOnce]
                resources:
                  requests:
                    storage: 100Gi
        # vLLM's processes talk through shared memory, of which a pod's default is 64 MB.
        - name: shared-memory
          emptyDir: {medium: Memory, sizeLimit: 8Gi}
