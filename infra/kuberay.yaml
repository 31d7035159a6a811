# A nightly run on Kubernetes, with GPU workers that exist only while there is work. It needs the KubeRay operator,
# the image in a registry of yours, and a secret with the variables that every pod should have:
#   kubectl create secret generic reelwright --from-literal=PREFECT_API_URL=... --from-literal=AWS_DEFAULT_REGION=...
apiVersion: v1
kind: ServiceAccount
metadata:
  name: reelwright  # bind it to the role that bucket-policy.json names
---
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: reelwright
spec:
  # cluster.device=cuda, because no GPU is up when a pass starts. cluster.stall_s allows a node half an hour to come up.
  entrypoint: >-
    reelwright watch s3://archive/incoming -o s3://archive/restored --cron '0 20 * * *' --until 07:00
    --ray-address auto --set cluster.device=cuda --set cluster.stall_s=1800
  backoffLimit: 100
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions: {mode: token}
    enableInTreeAutoscaling: true
    autoscalerOptions: {idleTimeoutSeconds: 120}
    headGroupSpec:
      rayStartParams: {num-cpus: "0"}
      template:
        spec:
          serviceAccountName: reelwright
          containers:
            - name: head
              image: reelwright:cuda
              envFrom: [{secretRef: {name: reelwright}}]
              env: [{name: TZ, value: UTC}]  # the clock of --cron and --until
              resources:
                requests: {cpu: "4", memory: 8Gi}
                limits: {cpu: "4", memory: 8Gi}
    workerGroupSpecs:
      - groupName: gpu
        replicas: 0
        minReplicas: 0
        maxReplicas: 32
        rayStartParams: {}
        template:
          spec:
            serviceAccountName: reelwright
            tolerations: [{key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}]
            containers:
              - name: worker
                image: reelwright:cuda
                envFrom: [{secretRef: {name: reelwright}}]
                resources:  # the workers divide the cores among themselves
                  requests: {cpu: "6", memory: 16Gi, nvidia.com/gpu: "1"}
                  limits: {cpu: "6", memory: 16Gi, nvidia.com/gpu: "1"}
