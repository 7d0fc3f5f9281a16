# One reconstruction on Kubernetes, with KubeRay 1.6 or later. It needs the image of the
# Dockerfile, and a ReadWriteMany claim called distrecon-data that holds the scan.
#
#     kubectl apply -f cluster/rayjob.yaml
#
# KubeRay makes the token. The head's service is reachable within the Kubernetes cluster only.
#
# When the job is deleted or suspended, hooks keep its pods up until it has written a checkpoint.
# KubeRay gives each pod a /dev/shm as large as its memory. Ray's object store lies there, and what
# it holds counts towards the pod's limit.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: distrecon
spec:
  # With --resume, a job whose head was lost goes on from its checkpoint when it is retried.
  entrypoint: >-
    python /opt/distrecon/graceful_stop.py run
    distrecon reconstruct /data/scan.toml -o /data/sample.ome.zarr --cluster auto --resume
  backoffLimit: 2
  shutdownAfterJobFinishes: true
  runtimeEnvYAML: |
    env_vars:
      RAY_JOB_STOP_WAIT_TIME_S: "600"
      RAY_JOB_STOP_SIGNAL: SIGINT  # graceful_stop.py depends on this
  rayClusterSpec:
    rayVersion: "2.61.0"  # as in the Dockerfile
    authOptions:
      mode: token
    headGroupSpec:
      serviceType: ClusterIP
      rayStartParams:
        num-cpus: "0"  # it runs the driver, and no worker
      template:
        spec:
          # The driver may need 270 seconds to end its iteration and write the checkpoint.
          terminationGracePeriodSeconds: &grace 330
          securityContext: &user  # the image's user, who must be able to write to the claim
            runAsUser: 1000
            runAsGroup: 1000
            fsGroup: 1000
            fsGroupChangePolicy: OnRootMismatch
          containers:
            - name: ray-head
              image: distrecon:0.1.0
              lifecycle:
                preStop:
                  exec: {command: [python, /opt/distrecon/graceful_stop.py, head]}
              resources:
                limits: {cpu: "16", memory: 128Gi}
              volumeMounts: &mounts
                - {name: data, mountPath: /data}
          volumes: &volumes
            - name: data
              persistentVolumeClaim: {claimName: distrecon-data}
    workerGroupSpecs:
      - groupName: gpus
        replicas: 2
        minReplicas: 2
        maxReplicas: 2
        rayStartParams: {}
        template:
          spec:
            terminationGracePeriodSeconds: *grace
            securityContext: *user
            containers:
              - name: ray-worker
                image: distrecon:0.1.0
                lifecycle:
                  preStop:
                    exec: {command: [python, /opt/distrecon/graceful_stop.py, worker]}
                resources:
                  limits: {cpu: "16", memory: 128Gi, nvidia.com/gpu: "4"}
                volumeMounts: *mounts
            volumes: *volumes
