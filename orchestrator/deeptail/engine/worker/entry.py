"""What a worker runs first. It travels as text, since bytecode would crash another version of Python.

So it also runs, and names its worker, where deeptail is missing, and a scheduler needs none of the user's modules.
"""


def enter(
    python: str, version: str, task: bytes, isolated: bool, overdue_after: float, topic: str
) -> tuple[str, str, dict[str, str] | None, bytes]:
    """Run a task on this worker, and return the worker's address, name and versions, and the pickled reply.

    If the worker cannot take part in the run, the versions are None and the reply says why.
    """
    import pickle
    import platform

    from distributed import get_worker

    def refuse(reason: str) -> tuple[str, str, None, bytes]:
        return worker.address, str(worker.name), None, pickle.dumps(reason, protocol=4)

    worker, own = get_worker(), ".".join(platform.python_version_tuple()[:2])
    if own != python:
        return refuse(f"runs Python {own}, and the driver {python}; give all machines the same environment")
    try:
        import deeptail

        if deeptail.__version__ != version:
            raise ImportError(f"it has version {deeptail.__version__}")
        from deeptail.engine.worker.versions import versions
        from deeptail.engine.worker.watch import run_watched
    except ImportError as error:
        return refuse(f"cannot import deeptail {version} ({error}); install that version there")
    return worker.address, str(worker.name), versions(), run_watched(worker, task, isolated, overdue_after, topic)
