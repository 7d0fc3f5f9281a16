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
RUN pip install --no-cache-dir --constraint /src/constraints.txt "/src[s3]" && rm -rf /src

ENV RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=""
RUN useradd --create-home --uid 1000 distrecon
USER 1000
WORKDIR /home/distrecon
CMD ["distrecon", "--help"]
