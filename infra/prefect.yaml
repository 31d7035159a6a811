# For those who run Prefect workers; `reelwright watch` needs none. Start the worker on a node of the Ray cluster.
#   prefect work-pool create reelwright --type process
#   prefect deploy --all --prefect-file infra/prefect.yaml
#   prefect worker start --pool reelwright
name: reelwright
pull: []
deployments:
  - name: nightly
    entrypoint: reelwright_flows.orchestration.schedule.ingest
    work_pool: {name: reelwright}
    schedules: [{cron: "0 20 * * *", timezone: UTC}]
    concurrency_limit: {limit: 1, collision_strategy: CANCEL_NEW}
    parameters:
      request:
        sources: [s3://archive/incoming]
        dest: s3://archive/restored
        ray_address: auto
        until: "07:00"
        watching: true
        settle_s: 30
        max_attempts: 3
