# kubectl apply -f deploy/rayjob.yaml, with KubeRay 1.6 or later.
# Set the image, the bucket and the responses. The service account gives access to the bucket,
# and KubeRay makes the token, so no secret is in this file.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: distcptd-sweep
spec:
  entrypoint: >-
    distcptd sweep s3://your-bucket/cohort/ --responses 'Class*'
    --out s3://your-bucket/sweep --checkpoint s3://your-bucket/sweep.checkpoint
    --backend ray --n-workers 4 --threads 8 --wait 900
  backoffLimit: 3 # a new try resumes from the checkpoint
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token
    enableInTreeAutoscaling: false
    headGroupSpec:
      rayStartParams:
        num-cpus: "0" # the head runs the driver, and holds no rows
      template:
        spec:
          serviceAccountName: distcptd
          securityContext:
            runAsNonRoot: true
          containers:
            - name: ray-head
              image: distcptd:0.1.0
              resources:
                requests: { cpu: "2", memory: 8Gi }
                limits: { cpu: "2", memory: 8Gi }
    workerGroupSpecs:
      - groupName: shards
        replicas: 4
        minReplicas: 4
        maxReplicas: 4
        rayStartParams: {}
        template:
          spec:
            serviceAccountName: distcptd
            securityContext:
              runAsNonRoot: true
            containers:
              - name: ray-worker
                image: distcptd:0.1.0
                resources:
                  requests: { cpu: "8", memory: 32Gi }
                  limits: { cpu: "8", memory: 32Gi }
