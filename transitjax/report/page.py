"""The report: one offline page about a comparison, a retiming, a sweep, a diagnosis, an appraisal or responses."""

from pathlib import Path

from transitjax.diagnosis.result import Diagnosis
from transitjax.errors import InputError
from transitjax.files.output import new_file
from transitjax.report.appraisal_page import appraisal_page
from transitjax.report.comparison_page import comparison_page
from transitjax.report.diagnosis_page import diagnosis_page
from transitjax.report.response_page import response_page
from transitjax.report.retime_page import retime_page
from transitjax.report.sweep_page import sweep_page
from transitjax.retiming.result import Retiming
from transitjax.study.appraise.result import Appraisal
from transitjax.study.compare.comparison import Comparison
from transitjax.study.respond.result import Responding
from transitjax.study.sweep.result import SweepResult


def write_report(
    result: Comparison | Retiming | SweepResult | Diagnosis | Appraisal | Responding,
    path: str | Path,
    *,
    overwrite: bool = False,
) -> None:
    """Write a result as one HTML page. A whole comparison page needs `compare(..., trajectories=1, what_ifs=True)`."""
    with new_file(Path(path), overwrite=overwrite) as draft:
        match result:
            case Comparison():
                page = comparison_page(result)
            case Retiming():
                page = retime_page(result)
            case SweepResult():
                page = sweep_page(result)
            case Diagnosis():
                page = diagnosis_page(result)
            case Appraisal():
                page = appraisal_page(result)
            case Responding():
                page = response_page(result)
            case _:
                raise InputError(
                    f"{type(result).__name__} is not a result; "
                    "pass what compare, retime, sweep, diagnose, appraise or respond returned"
                )
        draft.write_text(page, encoding="utf-8", errors="replace")
