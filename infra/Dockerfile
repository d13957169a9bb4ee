# From the repository's root: docker build -f infra/Dockerfile -t cpd .
FROM python:3.11-slim

# rasterio's wheel needs expat, which the slim image leaves out.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends libexpat1 \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /opt/cpd
COPY pyproject.toml constraints.txt README.md ./
COPY cpd_core cpd_core
COPY flows flows
COPY infra/prefect.yaml prefect.yaml
# hadolint ignore=DL3013
RUN pip install --no-cache-dir --constraint constraints.txt ".[dask,earthdata]" \
    && useradd --create-home --uid 1000 cpd \
    && install -d -o cpd /home/cpd/.prefect /home/cpd/lakes

USER 1000
WORKDIR /home/cpd
ENV DO_NOT_TRACK=1 \
    PREFECT_SERVER_ANALYTICS_ENABLED=false \
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY=false \
    PREFECT_SERVER_UI_STATIC_DIRECTORY=/home/cpd/.prefect/ui \
    NUMBA_CACHE_DIR=/home/cpd/.cache/numba \
    OPENBLAS_NUM_THREADS=1
CMD ["prefect", "worker", "start", "--pool", "cpd", "--type", "process", "--limit", "1"]
