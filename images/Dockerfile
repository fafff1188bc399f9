# `node` runs on every satellite and ground node. `controller` adds the `starveri` command.
# Steps are few, since some storage drivers take seconds for each.
ARG BASE=debian:bookworm-slim

FROM ${BASE} AS tools
USER root
RUN apt-get update \
 && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
    python3 libnetfilter-queue1 libssl3 \
    iproute2 iputils-ping iperf3 traceroute tcpdump curl bird2 \
 && rm -rf /var/lib/apt/lists/*

FROM tools AS compiler
RUN apt-get update \
 && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
    ca-certificates gcc libc6-dev python3-dev python3-venv libnetfilter-queue-dev libssl-dev \
 && python3 -m venv /opt/starveri \
 && /opt/starveri/bin/pip install --no-cache-dir "cryptography>=43" "msgspec>=0.19" \
    "NetfilterQueue>=1.1" \
 && /opt/starveri/bin/pip uninstall -y setuptools \
 && echo /opt/source > "$(echo /opt/starveri/lib/python3*/site-packages)/source.pth"

FROM compiler AS core
COPY node_agent/starveri_agent/core /opt/core
RUN python3 /opt/core/library.py /opt/starveri/lib

FROM tools AS agent-libraries
COPY --from=core /opt/starveri /opt/starveri

FROM agent-libraries AS node
COPY node_agent/starveri_agent /opt/source/starveri_agent
RUN /opt/starveri/bin/python -m compileall -q /opt/source

FROM agent-libraries AS controller
ENV PATH=/opt/starveri/bin:$PATH
# The libraries come first, so that a change to the code does not fetch them again.
COPY pyproject.toml /opt/checkout/
RUN cd /opt/checkout \
 && python -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")' > libraries.txt \
 && pip install --no-cache-dir --no-compile -r libraries.txt
COPY . /opt/checkout
# Importing compiles only what a network needs of the libraries, which is a small part.
RUN pip install --no-cache-dir --no-deps /opt/checkout && rm -r /opt/checkout \
 && python -c 'import docker, starveri.cli.main, starveri.emulation.host.local, starveri.report.map.server'
CMD ["starveri", "--help"]
