# A pod whose application shares the zone "cache" with a master beside it.
# Replace the two images. docs/deployment.md explains the settings.
apiVersion: v1
kind: ConfigMap
metadata:
  name: shdict
data:
  shdict.conf: |
    worker_shutdown_timeout 10s;
    lua_shared_dict cache 64m state=/var/lib/shdict/cache.jsonl;
---
apiVersion: v1
kind: Pod
metadata:
  name: app
spec:
  # A program trusts the zones of its own user, so all containers have the same.
  securityContext:
    runAsUser: 10001
    runAsGroup: 10001
    fsGroup: 10001
    runAsNonRoot: true
  # This has to cover the application's stop, the workers' and the last save.
  terminationGracePeriodSeconds: 60
  initContainers:
    # With restartPolicy, it starts before the application and stops after it.
    - name: shdict
      image: example.com/shdict:latest
      restartPolicy: Always
      command: [/shdict-master, -c, /etc/shdict/shdict.conf]
      env:
        - {name: SHDICT_DIR, value: /zones}
      # This succeeds once the zone is there with its saved contents.
      startupProbe:
        exec:
          command: [/shdict, stats, cache]
        periodSeconds: 1
        timeoutSeconds: 5
        failureThreshold: 300
      resources:
        # The zones count against the container that creates them.
        requests: {memory: 192Mi}
        limits: {memory: 384Mi}
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: {drop: [ALL]}
      volumeMounts:
        - {name: config, mountPath: /etc/shdict}
        - {name: zones, mountPath: /zones}
        - {name: state, mountPath: /var/lib/shdict}
  containers:
    - name: app
      image: example.com/app:latest
      env:
        - {name: SHDICT_DIR, value: /zones}
      volumeMounts:
        - {name: zones, mountPath: /zones}
  volumes:
    - name: config
      configMap: {name: shdict}
    # It has room for the zone twice, which a resize needs.
    - name: zones
      emptyDir: {medium: Memory, sizeLimit: 160Mi}
    # This stays when a container restarts. To keep it after the pod, use a persistent volume.
    - name: state
      emptyDir: {}
