# A scheduler and workers on one machine. From this folder, with your products in data/scenes:
#   export WAKEFLOW_USER="$(id -u):$(id -g)"
#   docker compose up --detach --scale worker=4
#   docker compose run --rm client
name: wakeflow

x-wakeflow: &wakeflow
  image: wakeflow
  init: true
  user: ${WAKEFLOW_USER:-10001}   # the owner of ./data
  volumes:
    - ./data:/data                # the same path in every container

services:
  scheduler:
    <<: *wakeflow
    build:
      context: ../..
      dockerfile: deploy/Dockerfile
    command: [dask, scheduler]
    restart: unless-stopped
    ports:
      - 127.0.0.1:8787:8787       # the dashboard only: whoever reaches port 8786 can run any code

  worker:
    <<: *wakeflow
    pull_policy: never
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --memory-limit, 4GB]
    restart: unless-stopped
    depends_on: [scheduler]
    deploy:
      replicas: 2

  client:
    <<: *wakeflow
    pull_policy: never
    profiles: [client]            # started by `docker compose run` only
    command: [wakeflow, run, /data/scenes, --out, /data/catalogue, --scheduler, "tcp://scheduler:8786"]
    depends_on: [worker]
