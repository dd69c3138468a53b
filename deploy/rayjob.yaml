# A job for KubeRay, which starts a Ray cluster, trains, and takes the cluster down again.
# Build deploy/Dockerfile, push it, put its name in place of pushsaga-ray:latest, and then:
#     kubectl apply -f deploy/rayjob.yaml
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: pushsaga
spec:
  entrypoint: >-
    python /opt/pushsaga/jobs/train.py --data s3://logs/clicks --target click --nodes 8
    --transport direct --out s3://models/clicks
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 60
  rayClusterSpec:
    rayVersion: 2.61.0
    headGroupSpec:
      rayStartParams:
        num-cpus: "0" # the head holds the driver, and no node
        disable-usage-stats: "true"
      template:
        spec:
          containers:
            - name: ray-head
              image: pushsaga-ray:latest
              resources:
                requests: {cpu: "2", memory: 4Gi}
                limits: {cpu: "2", memory: 4Gi}
    workerGroupSpecs:
      - groupName: nodes
        replicas: 4
        minReplicas: 4
        maxReplicas: 4
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: ray-worker
                image: pushsaga-ray:latest
                resources:
                  requests: {cpu: "2", memory: 8Gi}
                  limits: {cpu: "2", memory: 8Gi}
