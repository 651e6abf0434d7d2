# Three months of Sentinel-1 over the Strait of Gibraltar, read in place from Planetary Computer.
#
#   wakeflow run --config pipelines/sentinel1-archive.yaml --dry-run
#   wakeflow run --config pipelines/sentinel1-archive.yaml
#
# Repeat the command to go on after an interruption, or with a later --end to extend the catalogue.

sources: planetary-computer      # or earth-search, copernicus: see docs/cloud.md
out: gibraltar                   # a folder, or a URL such as s3://bucket/gibraltar
aoi: [-6.4, 35.6, -4.8, 36.4]    # west, south, east, north

stac:
  start: 2024-04-01
  end: 2024-06-30

cluster:                         # this machine, one worker a core; deploy/ has the other kinds
  threads_per_worker: 1
