# docker build -t gpudiff .
# docker run --rm --gpus all --user "$(id -u):$(id -g)" -v "$PWD:/data" -v gpudiff:/cache \
#   gpudiff batch noisy out
# Without `--gpus all` it runs on the CPU. For a CUDA 12 driver, build with --build-arg CUDA=cuda12.
FROM python:3.13-bookworm AS build
ARG CUDA=cuda13
WORKDIR /source
COPY pyproject.toml hatch_build.py README.md LICENSE ./
COPY gpudiff gpudiff
COPY kernels kernels
RUN python -m venv /opt/gpudiff \
    && /opt/gpudiff/bin/pip install --no-cache-dir ".[${CUDA},all]"

FROM python:3.13-slim-bookworm
COPY --from=build /opt/gpudiff /opt/gpudiff
RUN useradd --uid 1000 gpudiff && install -d -o gpudiff /data && install -d -m 1777 /cache
# Any --user can write to /cache. Mount a volume there to keep the compiled kernels.
ENV PATH=/opt/gpudiff/bin:$PATH \
    CUPY_CACHE_DIR=/cache/cupy \
    MPLCONFIGDIR=/cache/matplotlib \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 1000
WORKDIR /data
ENTRYPOINT ["gpudiff"]
CMD ["--help"]
