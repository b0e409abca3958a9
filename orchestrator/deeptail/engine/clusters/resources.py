"""The cores and memory that this process may use: those of its allocation or container, not of the node."""

import os

# A worker with its libraries and kernels loaded.
_WORKER_BYTES = 400 << 20


def usable_cores() -> int:
    from dask.system import cpu_count  # knows of affinity and cgroups

    # SLURM does not always enforce an allocation, so its variables count too.
    granted = _slurm("SLURM_CPUS_PER_TASK") or _slurm("SLURM_CPUS_ON_NODE")
    return min(cpu_count(), granted) if granted else cpu_count()


def usable_memory() -> int:
    """The bytes that this process may use, within its container's and its SLURM job's limits."""
    from distributed.system import memory_limit  # knows of cgroups and resource limits

    cores = _slurm("SLURM_CPUS_PER_TASK") or _slurm("SLURM_CPUS_ON_NODE")
    megabytes = _slurm("SLURM_MEM_PER_NODE") or _slurm("SLURM_MEM_PER_CPU") * cores
    return min(memory_limit(), megabytes << 20) if megabytes else memory_limit()


def default_workers() -> int:
    """The default number of local workers: one for each core, or fewer if memory is short."""
    return max(1, min(usable_cores(), usable_memory() // _WORKER_BYTES))


def _slurm(variable: str) -> int:
    value = os.environ.get(variable, "")
    return int(value) if value.isdecimal() else 0
