"""The built-in allocators as classes. Give an instance as ``allocator=``, with its options as keywords."""

from deeptail.engine.allocation.published.budgeted import Naive, QuickMMCTest
from deeptail.engine.allocation.published.confidence import GuoPeddada, MMCTest
from deeptail.engine.allocation.published.early_stopping import MCFDR, BesagClifford, JiangSalzman, VanWieringen
from deeptail.engine.allocation.thompson import Thompson

__all__ = [
    "MCFDR",
    "BesagClifford",
    "GuoPeddada",
    "JiangSalzman",
    "MMCTest",
    "Naive",
    "QuickMMCTest",
    "Thompson",
    "VanWieringen",
]
