apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component

configMapGenerator:
  - name: probkv-dashboard
    files: [probkv.json]
    options:
      # A new name for each edit would leave the old dashboards behind.
      disableNameSuffixHash: true
      labels:
        app.kubernetes.io/name: probkv
        # Grafana's sidecar loads the ConfigMaps that have this label.
        grafana_dashboard: "1"
