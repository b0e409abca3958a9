"""The report and the warnings as a run asks for them when it ends."""

import xarray as xr

from deeptail.engine.study import Study
from deeptail.report.cautions import cautions
from deeptail.report.findings import Findings
from deeptail.report.page import write_report
from deeptail.scans.study import BaseStudy
from deeptail_storage.runs import variant_file
from deeptail_storage.runs.run_folder import RunFolder


def warnings_for(results: xr.Dataset, study: Study) -> list[str]:
    """The warnings that the results list already, and those that their values call for."""
    return cautions(Findings(results), may_be_human=isinstance(study, BaseStudy) and study.provenance.may_be_human)


def write_run_report(results: xr.Dataset, folder: RunFolder) -> None:
    write_report(results, folder.report, variant_file.read(folder))
