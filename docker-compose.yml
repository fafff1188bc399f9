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
    command: [starveri, up, "${STARVERI_SCENARIO:-demo}", --loop, --ping]
    working_dir: /files
    environment:
      STARVERI_NODE_IMAGE: starveri:latest
      STARVERI_HOST_PROC: /host/proc
      STARVERI_PUBLISHED_MAP_PORT: ${STARVERI_MAP_PORT:-8053}
    volumes:
      # Your scenarios, the files that they name, and results.
      - ${STARVERI_FOLDER:-.}:/files
      # The controller starts small networks as containers beside itself, and enters them.
      - /var/run/docker.sock:/var/run/docker.sock
      # Large ones are namespaces, whose settings cannot be written under /proc/sys.
      - /proc/sys/net:/host/proc/sys/net
    pid: host
    cap_add: [NET_ADMIN, SYS_ADMIN, SYS_NICE]
    # Docker's profile forbids the mounts that give a node its names and files.
    security_opt: ["apparmor:unconfined"]
    network_mode: bridge
    ports:
      - 127.0.0.1:${STARVERI_MAP_PORT:-8053}:${STARVERI_MAP_PORT:-8053}
    cpu_shares: 262144  # the delay line runs here, and packets wait for it
    stop_grace_period: 2m
