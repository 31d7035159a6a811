# For those who run Prefect workers; `reelwright watch` needs none. Start the worker on a node of the Ray cluster.
#   prefect work-pool create reelwright --type process
#   prefect deploy --all --prefect-file infra/prefect.yaml
#   prefect worker start --pool reelwright
# For notifications, give the worker REELWRIGHT_NOTIFY. Prefect would show a parameter to all its users.
name: reelwright
pull: []
deployments:
  - name: nightly
    entrypoint: reelwright_flows.orchestration.schedule.ingest
    work_pool: {name: reelwright}
    schedules: [{cron: "0 20 * * *", timezone: UTC}]
    # No concurrency limit: a lease in DEST keeps passes apart, and outlasts a restart of Prefect.
    concurrency_limit: null
    parameters:
      request:
        sources: [s3://archive/incoming]
        dest: s3://archive/restored
        ray_address: auto
        until: "07:00"
        watching: true
        settle_s: 30
        max_attempts: 3
