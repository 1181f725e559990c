apiVersion: apps/v1
kind: Deployment
metadata:
  name: probkv
spec:
  replicas: 1
  # A rolling update would wait for the GPU and the volume that the old pod holds.
  strategy:
    type: Recreate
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
          # Unlike /health, it also fails when the engine is alive but no longer makes progress.
          readinessProbe:
            httpGet: {path: "/health_generate?timeout_s=20", port: http}
            periodSeconds: 10
            timeoutSeconds: 25
          # Slower than readiness, so that a busy server loses its traffic before its cache.
          livenessProbe:
            httpGet: {path: /health, port: http}
            periodSeconds: 20
            timeoutSeconds: 10
            failureThreshold: 6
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
        - name: cache
          persistentVolumeClaim:
            claimName: probkv-cache
        # vLLM's processes talk through shared memory, of which a pod's default is 64 MB.
        - name: shared-memory
          emptyDir: {medium: Memory, sizeLimit: 8Gi}
