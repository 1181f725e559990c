# One cache that outlives the pods, so a new one downloads nothing. Needs ReadWriteMany storage.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component

resources:
  - cache.yaml

patches:
  - patch: |
      apiVersion: apps/v1
      kind: Deployment
      metadata:
        name: probkv
      spec:
        template:
          spec:
            volumes:
              - name: cache
                ephemeral: null
                persistentVolumeClaim:
                  claimName: probkv-shared-cache
