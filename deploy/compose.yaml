# A scheduler, workers and a client on one host. See README.md beside this file.
name: daskrecon

x-common: &common
  image: daskrecon
  pull_policy: never
  user: "${OWNER:-1000:1000}"
  init: true
  # No route leads out of this network, and only the dashboard's port is published.
  networks: [cluster]
  # Every container sees the data under one path, so workers can read and write it themselves.
  volumes: ["${DATA:?set DATA to the folder with your maps}:/data"]

services:
  scheduler:
    <<: *common
    # It takes work on the inner network only.
    command: [dask, scheduler, --host, scheduler.inner, --port, "8786", --dashboard-address, ":8787"]
    networks:
      cluster:
        aliases: [scheduler.inner]
      dashboard: {}
    ports: ["127.0.0.1:8787:8787"]

  worker:
    <<: *common
    command: [dask, worker, "tcp://scheduler.inner:8786", --nthreads, "1", --memory-limit, 2GB, --no-dashboard]
    depends_on: [scheduler]
    deploy:
      replicas: 4

  client:
    <<: *common
    profiles: [client]
    entrypoint: [daskrecon]
    depends_on: [worker]
    environment:
      DASK_SCHEDULER_ADDRESS: tcp://scheduler.inner:8786
      DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT: 60s

networks:
  cluster:
    internal: true
  dashboard: {}
