"""Allocators by name."""

from deeptail.allocation.base import Planner
from deeptail.allocation.max_t import with_max_t
from deeptail.allocation.own import Allocator, Granting
from deeptail.allocation.published.budgeted import Naive, QuickMMCTest
from deeptail.allocation.published.confidence import GuoPeddada, MMCTest
from deeptail.allocation.published.early_stopping import MCFDR, BesagClifford, JiangSalzman, VanWieringen
from deeptail.allocation.thompson import Thompson
from deeptail.estimators.options import parse_choice
from deeptail.settings import Settings
from deeptail.user_code.labels import is_own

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
        return Granting(allocator=allocator)
    return allocator if isinstance(allocator, Planner) else parse_choice(allocator, ALLOCATORS, "allocator")


def decider_of(settings: Settings) -> Planner:
    """What makes the decisions of a stored run, which takes no code of the user's."""
    return with_max_t(Granting() if is_own(settings.allocator) else get_allocator(settings.allocator), settings)
