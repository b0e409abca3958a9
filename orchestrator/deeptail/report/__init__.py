"""``report.html``, and the charts that it shares with `deeptail.plots`.

`findings` reads the results, `charts` describes each picture as a `drawing.Chart`, and `svg` or `axes` draws it.
"""

from deeptail.report.page import write_report

__all__ = ["write_report"]
