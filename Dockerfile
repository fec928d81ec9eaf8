# docker build -t gpudiff .
# docker run --rm --gpus all --user "$(id -u):$(id -g)" -v "$PWD:/data" gpudiff batch noisy out
# Without `--gpus all` it runs on the CPU. For a CUDA 12 driver, build with --build-arg CUDA=cuda12.
FROM python:3.13-bookworm AS build
ARG CUDA=cuda13
WORKDIR /source
COPY pyproject.toml hatch_build.py README.md LICENSE ./
COPY gpudiff gpudiff
COPY kernels kernels
RUN python -m venv /opt/gpudiff \
    && /opt/gpudiff/bin/pip install --no-cache-dir ".[${CUDA},dask,heic,report]"

FROM python:3.13-slim-bookworm
COPY --from=build /opt/gpudiff /opt/gpudiff
RUN useradd --uid 1000 gpudiff && install -d -o gpudiff /data
# Caches go to /tmp, which any --user can write to.
ENV PATH=/opt/gpudiff/bin:$PATH \
    CUPY_CACHE_DIR=/tmp/cupy \
    MPLCONFIGDIR=/tmp/matplotlib \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 1000
WORKDIR /data
ENTRYPOINT ["gpudiff"]
CMD ["--help"]
