# One image for the head and the workers. From the repository's root:
#
#     docker build -f cluster/Dockerfile -t distrecon:0.1.0 .
#
# torch's own wheel brings CUDA, so the image needs only the host's driver.
FROM python:3.11-slim-bookworm

# KubeRay's probes call wget, and Ray's launcher calls rsync.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends procps rsync wget \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml constraints.txt README.md LICENSE /src/
COPY distrecon /src/distrecon
# Ray's version is the rayVersion of rayjob.yaml.
RUN pip install --no-cache-dir --constraint /src/constraints.txt "/src[s3]" "ray==2.61.0" \
    && rm -rf /src
COPY cluster/graceful_stop.py /opt/distrecon/graceful_stop.py

ENV RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=""
RUN groupadd --gid 1000 distrecon && useradd --create-home --uid 1000 --gid 1000 distrecon
USER 1000
WORKDIR /home/distrecon
# This file in its home ends Ray's search for a cloud.
RUN echo 'provider: {type: local}' > ray_bootstrap_config.yaml
CMD ["distrecon", "--help"]
