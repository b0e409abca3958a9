"""What the driver needs from the scans and the report, which it does not import."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from deeptail.engine.study import Study
from deeptail_storage.messages import Say
from deeptail_storage.records import Arrays, Json
from deeptail_storage.runs.run_folder import RunFolder

# The rows that a merged study takes from one run: their positions in the merged study, and in that run.
TakenRows = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Hooks:
    """The functions that the API and the command line hand to the driver."""

    # Rebuilds a stored study from the name of its scan, its arrays and the JSON of its provenance.
    restore_study: Callable[[str, Arrays, Mapping[str, Json]], Study]
    # Joins studies, given by the names of their folders, and for each a mask of the rows that it has tested.
    merge_studies: Callable[[Mapping[str, Study], Sequence[np.ndarray], Say], tuple[Study, list[TakenRows]]]
    # Gives all warnings of a run: those that the results list already, and those that their values call for.
    warnings_for: Callable[[xr.Dataset, Study], list[str]]
    write_report: Callable[[xr.Dataset, RunFolder], None]
