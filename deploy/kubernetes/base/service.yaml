apiVersion: v1
kind: Service
metadata:
  name: probkv
spec:
  ports:
    - name: http
      port: 8000
      targetPort: http
