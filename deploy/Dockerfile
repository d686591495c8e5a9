# From the repository's root: docker build --file deploy/Dockerfile --tag distcptd:0.1.0 .
FROM python:3.11.9-slim-bookworm

# KubeRay's health probes call wget.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends wget \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 distcptd

COPY pyproject.toml README.md deploy/constraints.txt /src/
COPY distcptd /src/distcptd
RUN pip install --no-cache-dir --constraint /src/constraints.txt \
        "/src[s3,plots,delta,iceberg,stats,excel]" "ray[default]" \
    && rm -rf /src

USER 1000
WORKDIR /home/distcptd
ENV NUMBA_CACHE_DIR=/home/distcptd/.cache/numba RAY_USAGE_STATS_ENABLED=0
CMD ["distcptd", "--help"]
