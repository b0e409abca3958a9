"""The scans' part of the driver's `Hooks`. Their imports are late, since a new run needs neither function."""

from collections.abc import Mapping, Sequence

import numpy as np

from deeptail.engine.study import Study
from deeptail_storage.messages import Say
from deeptail_storage.records import Arrays, Json


def restore_study(scan: str, arrays: Arrays, stored: Mapping[str, Json]) -> Study:
    """Rebuild a stored study. One whose hypotheses were built in Python comes back with only its rows."""
    from deeptail.scans.assembled import Assembled
    from deeptail.scans.studies import STUDIES

    if scan not in STUDIES:
        return Study.restore(arrays, stored)
    if "parts" in stored:
        return Assembled.restore_parts(STUDIES[scan], arrays, stored)
    return STUDIES[scan].restore(arrays, stored)


def merge_studies(
    by_folder: Mapping[str, Study], tested: Sequence[np.ndarray], say: Say
) -> tuple[Study, list[tuple[np.ndarray, np.ndarray]]]:
    from deeptail.scans import merging

    return merging.merge_studies(by_folder, tested, say)
