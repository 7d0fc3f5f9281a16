# One reconstruction on Kubernetes, with KubeRay 1.6 or later. It needs the image of the
# Dockerfile, and a ReadWriteMany claim called distrecon-data that holds the scan.
#
#     kubectl apply -f cluster/rayjob.yaml
#
# KubeRay makes the token. The head's service is reachable within the Kubernetes cluster only.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: distrecon
spec:
  # With --resume, a job whose head was lost goes on from its checkpoint when it is retried.
  entrypoint: distrecon reconstruct /data/scan.toml -o /data/sample.ome.zarr --cluster auto --resume
  backoffLimit: 2
  shutdownAfterJobFinishes: true
  runtimeEnvYAML: |
    env_vars:
      RAY_JOB_STOP_WAIT_TIME_S: "600"
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token
    headGroupSpec:
      serviceType: ClusterIP
      rayStartParams:
        num-cpus: "0"  # it runs the driver, and no worker
      template:
        spec:
          containers:
            - name: ray-head
              image: distrecon:0.1.0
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
            containers:
              - name: ray-worker
                image: distrecon:0.1.0
                resources:
                  limits: {cpu: "16", memory: 128Gi, nvidia.com/gpu: "4"}
                volumeMounts: *mounts
            volumes: *volumes
