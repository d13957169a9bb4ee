# Deployments for a process work pool named cpd, whose workers have cpd installed:
#   prefect deploy --all --prefect-file infra/prefect.yaml
# The job below is the synthetic demo that `make stack` provides. Put yours in its place.
name: cpd

pull:
  - prefect.deployments.steps.set_working_directory:
      directory: .

definitions:
  shared: &shared
    name: demo
    work_pool:
      name: cpd
    parameters:
      job:
        name: Demo (synthetic data)
        lake: s3://cpd/demo/lake
        product: MCD43A4
        first_year: 2001
        source:
          url: s3://cpd/demo/scene/granules
        training:
          series: s3://cpd/demo/scene/training.csv
        reference:
          url: s3://cpd/demo/scene/truth.tif
          kind: class_maps
          background: [0]

deployments:
  - <<: *shared
    entrypoint: flows.pipeline.run
    schedules:
      - cron: "0 3 * * 1"
        timezone: UTC
  - <<: *shared
    entrypoint: flows.pipeline.ingest
  - <<: *shared
    entrypoint: flows.pipeline.train
  - <<: *shared
    entrypoint: flows.pipeline.detect
  - <<: *shared
    entrypoint: flows.pipeline.publish
