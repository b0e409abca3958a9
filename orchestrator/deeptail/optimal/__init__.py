"""The best use of a budget of plain draws when the p-values are known: a yardstick for allocators.

This follows Hahn, "Optimal allocation of Monte Carlo simulations to multiple hypothesis tests". A hypothesis is
rejected when its estimate, hits / draws or with a pseudo-count (hits + 1) / (draws + 1), is at most a fixed threshold.
No draws give an estimate of 0, or of 1 with the pseudo-count. P-values are plain numbers here, not logarithms.
"""

from deeptail.optimal.annealing import anneal
from deeptail.optimal.problem import expected_wrong, threshold_of
from deeptail.optimal.relaxation import Optimum, kkt

__all__ = ["Optimum", "anneal", "expected_wrong", "kkt", "threshold_of"]
