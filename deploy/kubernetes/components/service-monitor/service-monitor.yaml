apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: probkv
  labels:
    app.kubernetes.io/name: probkv
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: probkv
  endpoints:
    # The API key does not guard this route, so the scrape needs no credentials.
    - port: http
      path: /metrics
      interval: 15s
