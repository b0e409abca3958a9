PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
quick_tests = OPENBLAS_NUM_THREADS=1 $(1)/pytest --numprocesses 2 --dist loadfile -m "not slow"

.PHONY: demo test verify bench lint

demo: $(VENV)/.has-core
	$(BIN)/deeptail demo

test: $(VENV)/.has-test
	$(BIN)/python -m compileall -q orchestrator estimators storage
	$(call quick_tests,$(BIN))

verify: $(VENV)/.has-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -m slow
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest tests/verification

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# A real API server judges the Kubernetes manifests. micromamba fetches its programs (730 MB) unless they are on the PATH.
KUBE ?= $(VENV)-kubernetes
.PHONY: check-kubernetes
check-kubernetes: $(VENV)/.has-test
	export PATH="$$PATH:$(abspath $(KUBE))/bin"; \
	{ command -v kube-apiserver && command -v etcd && command -v kubectl; } >/dev/null || \
	micromamba create --yes --quiet --prefix "$(abspath $(KUBE))" --channel conda-forge \
		kubernetes-server kubernetes-client etcd && \
	$(BIN)/pytest tests/verification/test_kubernetes_server.py

# Debian's packages, unless the programs are there: $(call debian,PROGRAMS,PACKAGES)
debian = for program in $(1); do PATH="$$PATH:/usr/sbin" command -v $$program >/dev/null || { apt-get update -qq && \
	DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $(2) || exit; }; done
conda = micromamba create --yes --quiet --override-channels --channel conda-forge --prefix "$(abspath $(1))" $(2)

# MinIO, for the tests of buckets. They look for it here and on the PATH.
.PHONY: s3-server
s3-server:
	command -v minio >/dev/null || test -x $(VENV)-s3/bin/minio || $(call conda,$(VENV)-s3,minio-server)

# A real SLURM on three hosts, each in namespaces of its own. It needs root.
.PHONY: slurm check-hosts
slurm:
	$(call debian,slurmctld ip,slurmctld slurmd slurm-client munge iproute2)
check-hosts: $(VENV)/.has-test slurm
	OPENBLAS_NUM_THREADS=1 DEEPTAIL_TESTS_NEED_HOSTS=1 $(BIN)/pytest tests/deploy/test_hosts.py

# Builds the image on a base of Debian's packages, and runs the manifests' pods as containers. It needs root.
.PHONY: check-image
check-image: $(VENV)/.has-test s3-server
	$(call debian,mmdebstrap podman buildah runc ip,mmdebstrap podman buildah runc iproute2)
	test -d $(VENV)-image || $(call conda,$(VENV)-image,kustomize apptainer)
	PATH="$$PATH:$(abspath $(VENV))-image/bin" $(BIN)/pytest tests/deploy/check_image.py

# Builds the wheel, installs it into a clean environment, and runs the demo from another folder.
.PHONY: check-wheel
check-wheel: $(VENV)/.has-test
	$(BIN)/pytest tests/verification/test_install.py -k the_wheel

# The quick tests on the oldest versions that pyproject.toml allows. Another numba needs a cache of its own.
OLDEST ?= $(VENV)-oldest
.PHONY: test-oldest
test-oldest: $(OLDEST)/.is-oldest
	NUMBA_CACHE_DIR="$(abspath $(OLDEST))/numba-cache" $(call quick_tests,$(abspath $(OLDEST))/bin)

$(OLDEST)/.is-oldest: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/pip install --quiet uv
	$(BIN)/python -m venv $(OLDEST)
	$(BIN)/uv pip install --quiet --python $(OLDEST)/bin/python --upgrade --resolution lowest-direct --editable '.[test]'
	touch $@

# The same on the newest versions, some of which need a newer Python. micromamba fetches that.
NEWEST ?= $(VENV)-newest
NEWEST_PYTHON ?= 3.13
.PHONY: test-newest
test-newest: $(NEWEST)/.is-newest
	NUMBA_CACHE_DIR="$(abspath $(NEWEST))/numba-cache" $(call quick_tests,$(abspath $(NEWEST))/bin)

$(NEWEST)/.is-newest: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/pip install --quiet uv
	test -x $(NEWEST)/bin/python || $(call conda,$(NEWEST),python=$(NEWEST_PYTHON))
	$(BIN)/uv pip install --quiet --python $(NEWEST)/bin/python --upgrade --editable '.[test]'
	touch $@

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-core: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
