# The whole stack on one machine. Films put in s3://archive/incoming come out in s3://archive/restored.
#   infra/make-secrets && docker compose -f infra/compose.yaml up --build
name: reelwright

x-reelwright: &reelwright
  image: reelwright:${FLAVOUR:-cpu}
  build: {context: .., dockerfile: infra/Dockerfile, target: "${FLAVOUR:-cpu}"}
  init: true
  restart: unless-stopped

x-s3-keys: &s3-keys
  AWS_ACCESS_KEY_ID: ${S3_ACCESS_KEY:?run infra/make-secrets}
  AWS_SECRET_ACCESS_KEY: ${S3_SECRET_KEY:?run infra/make-secrets}

x-s3: &s3
  <<: *s3-keys
  AWS_ENDPOINT_URL: http://s3:8333
  AWS_DEFAULT_REGION: us-east-1

x-ray: &ray
  RAY_AUTH_MODE: token
  RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?run infra/make-secrets}

services:
  s3:
    image: chrislusf/seaweedfs:4.48
    restart: unless-stopped
    entrypoint: [weed]
    # Only the S3 port checks keys, so the others stay on the container's loopback.
    command: >-
      server -s3 -dir=/data -ip=127.0.0.1 -ip.bind=127.0.0.1 -s3.ip.bind=0.0.0.0 -s3.port.iceberg=0 -s3.port.lance=0
      -master.telemetry=false -master.volumeSizeLimitMB=1024 -volume.max=0
    environment: *s3-keys
    volumes: ["s3:/data"]
    ports: ["127.0.0.1:8333:8333"]
    healthcheck: {test: "wget -qO- http://127.0.0.1:8333/healthz", interval: 5s, retries: 24}

  bucket:
    <<: *reelwright
    restart: on-failure
    command:
      - python
      - -c
      - |
        import boto3
        s3 = boto3.client("s3")
        if "archive" not in [bucket["Name"] for bucket in s3.list_buckets()["Buckets"]]:
            s3.create_bucket(Bucket="archive")
    environment: *s3
    depends_on: {s3: {condition: service_healthy}}

  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: prefect
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?run infra/make-secrets}
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck: {test: "pg_isready -h 127.0.0.1 -U prefect", interval: 5s, retries: 24}

  prefect:
    <<: *reelwright
    command: prefect server start --host 0.0.0.0 --port 4200
    environment:
      PREFECT_SERVER_DATABASE_CONNECTION_URL: postgresql+asyncpg://prefect:${POSTGRES_PASSWORD}@postgres:5432/prefect
      PREFECT_SERVER_API_AUTH_STRING: admin:${PREFECT_PASSWORD:?run infra/make-secrets}
      PREFECT_SERVER_UI_API_URL: /api
      PREFECT_SERVER_UI_STATIC_DIRECTORY: /home/reelwright/prefect-ui  # its own folder belongs to root
    ports: ["127.0.0.1:4200:4200"]
    depends_on: {postgres: {condition: service_healthy}}
    healthcheck: {test: "wget -qO- http://127.0.0.1:4200/api/health", interval: 5s, retries: 60}

  ray-head:
    <<: *reelwright
    command: ray start --block --head --port=6379 --num-cpus=0 --include-dashboard=false --object-store-memory=268435456
    environment: {<<: [*s3, *ray]}
    shm_size: 512m
    healthcheck: {test: "ray health-check --address=127.0.0.1:6379", interval: 15s, retries: 12}

  ray-worker:
    <<: *reelwright
    command: ray start --block --address=ray-head:6379 --object-store-memory=268435456
    environment: {<<: [*s3, *ray]}
    shm_size: 512m
    depends_on: {ray-head: {condition: service_healthy}}

  watch:
    <<: *reelwright
    # Ray wants the driver on a node, so this container joins as one that takes no work. A node does not outlive its
    # head, so the container ends with either of its two processes, and is started again.
    command:
      - bash
      - -c
      - |
        trap 'kill $$(jobs -p); wait' EXIT
        ray start --block --address=ray-head:6379 --num-cpus=0 --num-gpus=0 --object-store-memory=268435456 &
        reelwright watch s3://archive/incoming -o s3://archive/restored --every ${EVERY:-10m} --ray-address ray-head:6379 &
        wait -n
    environment:
      <<: [*s3, *ray]
      PREFECT_API_URL: http://prefect:4200/api
      PREFECT_API_AUTH_STRING: admin:${PREFECT_PASSWORD}
      REELWRIGHT_NOTIFY: "${NOTIFY:-}"
    shm_size: 512m
    depends_on:
      bucket: {condition: service_completed_successfully}
      prefect: {condition: service_healthy}
      ray-head: {condition: service_healthy}

  dashboard:
    <<: *reelwright
    command: reelwright dashboard s3://archive/restored --host 0.0.0.0 --port 8750
    environment:
      <<: *s3
      REELWRIGHT_DASHBOARD_TOKEN: ${DASHBOARD_TOKEN:?run infra/make-secrets}
    ports: ["127.0.0.1:8750:8750"]
    depends_on: {bucket: {condition: service_completed_successfully}}

volumes:
  s3:
  postgres:
