"""Allocators by name."""

from deeptail.engine.allocation.base import Planner
from deeptail.engine.allocation.custom import Allocator, CustomPlanner
from deeptail.engine.allocation.max_t import with_max_t
from deeptail.engine.allocation.published.budgeted import Naive, QuickMMCTest
from deeptail.engine.allocation.published.confidence import GuoPeddada, MMCTest
from deeptail.engine.allocation.published.early_stopping import MCFDR, BesagClifford, JiangSalzman, VanWieringen
from deeptail.engine.allocation.thompson import Thompson
from deeptail.engine.settings import Settings
from deeptail.engine.user_code.labels import is_own
from deeptail_estimators.core.options import parse_choice

ALLOCATORS: dict[str, type[Planner]] = {
    allocator.name: allocator
    for allocator in (
        Thompson,
        QuickMMCTest,
        MMCTest,
        Naive,
        BesagClifford,
        GuoPeddada,
        VanWieringen,
        MCFDR,
        JiangSalzman,
    )
}


def get_allocator(allocator: str | Planner | Allocator) -> Planner:
    """The planner for an object, or for a text such as ``besag-clifford:hits=50``."""
    if isinstance(allocator, Allocator):
        return CustomPlanner(allocator=allocator)
    return allocator if isinstance(allocator, Planner) else parse_choice(allocator, ALLOCATORS, "allocator")


def decider_of(settings: Settings) -> Planner:
    """The planner that makes the decisions of a stored run. It needs none of the user's code."""
    return with_max_t(CustomPlanner() if is_own(settings.allocator) else get_allocator(settings.allocator), settings)
