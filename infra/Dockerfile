# From the repository's root:
#   docker build -f infra/Dockerfile --target cpu  -t reelwright:cpu  .
#   docker build -f infra/Dockerfile --target cuda -t reelwright:cuda .

FROM python:3.12-slim AS wheel
COPY pyproject.toml README.md /source/
COPY pipeline /source/pipeline
COPY flows /source/flows
COPY configs /source/configs
RUN pip wheel --no-deps --wheel-dir /wheel /source

FROM python:3.12-slim AS base
ARG TORCH=torch==2.13.0
ENV PIP_NO_CACHE_DIR=1 \
    RAY_USAGE_STATS_ENABLED=0 \
    RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9 \
    PREFECT_SERVER_ANALYTICS_ENABLED=false \
    DO_NOT_TRACK=1 \
    GLIBC_TUNABLES=glibc.malloc.hugetlb=1:glibc.malloc.tcache_count=1000:glibc.malloc.mxfast=0
# KubeRay's probes call wget. While ray_bootstrap_config.yaml exists, Ray does not ask the cloud's metadata address.
RUN apt-get update && apt-get install -y --no-install-recommends wget && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 reelwright \
    && echo '{}' > /home/reelwright/ray_bootstrap_config.yaml
WORKDIR /home/reelwright
CMD ["reelwright", "--help"]

# torch's ordinary wheel brings its own CUDA libraries; the NVIDIA container toolkit adds the driver.
FROM base AS cuda
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility
RUN pip install "$TORCH"
RUN --mount=from=wheel,source=/wheel,target=/wheel pip install /wheel/*.whl 'ray[default]'
USER 1000

FROM base AS cpu
RUN pip install --index-url https://download.pytorch.org/whl/cpu "$TORCH"
RUN --mount=from=wheel,source=/wheel,target=/wheel pip install /wheel/*.whl 'ray[default]'
USER 1000
