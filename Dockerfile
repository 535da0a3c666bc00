# One image for GPU and CPU hosts. PyTorch's wheels bring the CUDA libraries and Triton, and
# `--gpus` mounts the host's driver, so no CUDA base image is needed. See docs/gpu.md.
FROM python:3.11-slim-bookworm

# Triton builds its launcher with a C compiler at run time. Debian drops superseded versions from
# its mirrors, so a pinned one would break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends gcc libc6-dev \
    && rm -rf /var/lib/apt/lists/*

# A layer of its own: these are several gigabytes, and a change of the source should not fetch them.
RUN pip install --no-cache-dir torch==2.14.1 torchaudio==2.11.1

COPY . /opt/segscore
RUN pip install --no-cache-dir "/opt/segscore[english,joblib,neural,optuna,parquet]"

# Compiled kernels go to /cache, which any `--user` can write. Mount a volume there to keep them.
RUN useradd --create-home --uid 1000 segscore \
    && install --directory --mode 1777 /cache /data
ENV NUMBA_CACHE_DIR=/cache/numba \
    TRITON_CACHE_DIR=/cache/triton \
    XDG_CACHE_HOME=/cache \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility

USER 1000
WORKDIR /data
ENTRYPOINT ["segscore"]
CMD ["--help"]
