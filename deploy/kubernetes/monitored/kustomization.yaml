# The server, scraped and watched by Prometheus and shown in Grafana.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - ../base

components:
  - ../components/service-monitor
  - ../components/alerts
  - ../components/dashboard
