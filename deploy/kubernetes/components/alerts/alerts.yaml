apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: probkv
  labels:
    app.kubernetes.io/name: probkv
# Without the operator, what is under `spec` is a rule file for Prometheus.
spec:
  groups:
    - name: probkv
      rules:
        - alert: ProbkvRefusesRequests
          expr: |
            sum by (job) (rate(probkv:requests_total{outcome="refused"}[10m]))
              / sum by (job) (rate(probkv:requests_total[10m])) > 0.05
          for: 15m
          labels: {severity: warning}
          annotations:
            summary: Over 5% of the requests for compression get a 400, whose message says why.
        - alert: ProbkvDefaultStepsAside
          expr: |
            sum by (job) (rate(probkv:outcomes_total{reason_code=~"does_not_fit|unsuited_option"}[10m]))
              / sum by (job) (rate(probkv:outcomes_total[10m])) > 0.1
          for: 15m
          labels: {severity: warning}
          annotations:
            summary: Over 10% of requests cannot use the default as it is configured.
        - alert: ProbkvProposalFails
          expr: sum by (job) (rate(probkv:outcomes_total{reason_code="proposal_failed"}[10m])) > 0
          labels: {severity: critical}
          annotations:
            summary: A proposal from another package fails, and entries are chosen without it.
        - alert: ProbkvEvictionsAreSlow
          expr: |
            histogram_quantile(0.99, sum by (job, le) (rate(probkv:eviction_seconds_bucket[10m]))) > 1
          for: 15m
          labels: {severity: warning}
          annotations:
            summary: One eviction in a hundred holds up its batch for over a second.
        - alert: ProbkvPoolIsTooSmall
          expr: sum by (job) (rate(vllm:num_preemptions_total[10m])) > 0.1
          for: 15m
          labels: {severity: warning}
          annotations:
            summary: Requests are being preempted. Make compact the default, or set max_entries.
