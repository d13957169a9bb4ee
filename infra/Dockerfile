# From the repository's root: docker build -f infra/Dockerfile -t cpd .
FROM python:3.11-slim-bookworm AS wheels

# pyhdf has no wheel for ARM, so there it is built. Elsewhere this only fetches it.
COPY constraints.txt /
# hadolint ignore=DL3008,DL3013
RUN apt-get update \
    && apt-get install -y --no-install-recommends gcc libc6-dev libhdf4-dev \
    && rm -rf /var/lib/apt/lists/* \
    && INCLUDE_DIRS=/usr/include/hdf \
        pip wheel --no-cache-dir --no-deps --constraint /constraints.txt --wheel-dir /wheels pyhdf

FROM python:3.11-slim-bookworm

# rasterio's wheel needs expat, which the slim image leaves out, and a built pyhdf needs HDF4.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends libexpat1 libhdf4-0 \
    && rm -rf /var/lib/apt/lists/*
COPY --from=wheels /wheels /wheels

WORKDIR /opt/cpd
COPY pyproject.toml constraints.txt README.md ./
COPY cpd_core cpd_core
COPY flows flows
COPY infra/prefect.yaml prefect.yaml
# hadolint ignore=DL3013
RUN pip install --no-cache-dir --constraint constraints.txt /wheels/*.whl ".[dask,earthdata]" \
    && useradd --create-home --uid 1000 cpd \
    && install -d -o cpd /home/cpd/.prefect /home/cpd/lakes

USER 1000
WORKDIR /home/cpd
# CPD_CONTAINER has deployed runs refuse a lake that is on neither S3 nor a volume.
ENV CPD_CONTAINER=1 \
    DO_NOT_TRACK=1 \
    PREFECT_SERVER_ANALYTICS_ENABLED=false \
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY=false \
    PREFECT_SERVER_UI_STATIC_DIRECTORY=/home/cpd/.prefect/ui \
    NUMBA_CACHE_DIR=/home/cpd/.cache/numba \
    OPENBLAS_NUM_THREADS=1
CMD ["prefect", "worker", "start", "--pool", "cpd", "--type", "process", "--limit", "1"]
