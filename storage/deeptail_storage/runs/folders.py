"""Choosing the kind of run folder, on disk or in a bucket, for the path or URL that a user gives."""

import os

from deeptail_storage.runs.bucket import BucketPath
from deeptail_storage.runs.bucket_folder import BucketFolder
from deeptail_storage.runs.disk_folder import DiskFolder
from deeptail_storage.runs.paths import place_of
from deeptail_storage.runs.run_folder import RunFolder


def folder_at(given: str | os.PathLike[str] | BucketPath) -> RunFolder:
    place = place_of(given)
    return BucketFolder(place) if isinstance(place, BucketPath) else DiskFolder(place)


def folder_of_results(given: str | os.PathLike[str] | BucketPath) -> RunFolder:
    """The run folder for a reader, who may give either the folder or its ``results.zarr``."""
    folder = folder_at(given)
    return folder_at(folder.path.parent) if folder.path.name == folder.results.name else folder
