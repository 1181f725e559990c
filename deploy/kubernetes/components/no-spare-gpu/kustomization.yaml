# An old pod gives up its GPU before a new one starts, and the others serve meanwhile.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component

patches:
  - patch: |
      apiVersion: apps/v1
      kind: Deployment
      metadata:
        name: probkv
      spec:
        strategy:
          rollingUpdate: {maxSurge: 0, maxUnavailable: 1}
