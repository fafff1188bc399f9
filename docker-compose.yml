version: "2.4"

services:
  controller:
    build:
      context: .
      dockerfile: images/Dockerfile
      target: controller
      network: host
      args:
        BASE: ${STARVERI_BASE_IMAGE:-debian:bookworm-slim}
    image: starveri:latest
    command: [starveri, up, demo, --loop, --ping]
    environment:
      STARVERI_NODE_IMAGE: starveri:latest
    # The controller starts the nodes as containers beside itself, and enters their namespaces.
    volumes:
      - /var/run/docker.sock:/var/run/docker.sock
    pid: host
    cap_add: [NET_ADMIN, SYS_ADMIN, SYS_NICE]
    # Only so that the map can listen on the host's loopback. The host's network is not changed.
    network_mode: host
    cpu_shares: 262144  # the delay line runs here, and packets wait for it
    stop_grace_period: 2m
