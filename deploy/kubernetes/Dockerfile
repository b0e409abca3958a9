# Build from the top of the repository:
#   docker build -f deploy/kubernetes/Dockerfile -t registry.example.org/deeptail:0.2.0 .

# Any image with python3 of at least 3.11, its venv module and useradd.
ARG BASE=python:3.11-slim
# The kernels are compiled for this processor and all later ones. On Arm, give one such as neoverse-n1.
ARG CPU=haswell

FROM $BASE AS build
ARG CPU
# To build without a network, mount a folder of wheels and set both.
ARG PIP_NO_INDEX
ARG PIP_FIND_LINKS
COPY . /source
RUN python3 -m venv /opt/deeptail && /opt/deeptail/bin/pip install --no-cache-dir "/source[all]"
RUN NUMBA_CPU_NAME=$CPU NUMBA_CPU_FEATURES= /opt/deeptail/bin/python /source/deploy/kubernetes/compile_kernels.py

FROM $BASE
ARG CPU
COPY --from=build /opt/deeptail /opt/deeptail
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /tmp deeptail
# The root file system is read-only in a pod, so caches go under /tmp.
ENV PATH=/opt/deeptail/bin:$PATH HOME=/tmp NUMBA_CACHE_DIR=/tmp/numba PYTHONUNBUFFERED=1
ENV NUMBA_CPU_NAME=$CPU NUMBA_CPU_FEATURES=""
USER 10001:10001
WORKDIR /tmp
ENTRYPOINT ["deeptail"]
CMD ["--help"]
