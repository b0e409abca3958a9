"""Subsets of positions, stored as bits in 64-bit words, whose members can be listed in order at little cost."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from deeptail_estimators.jit.compile import allocation_free, inlined
from deeptail_estimators.jit.random import STEP, U, below, mix

# Callers do not pass the typing context that these definitions take, which numba's annotations do not know.
_instruction: Any = intrinsic


@_instruction
def lowest_bit(typing_context: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], context.get_constant(types.boolean, False))

    return types.uint64(types.uint64), generate


@_instruction
def count_bits(typing_context: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.uint64), generate


@inlined
def _low_bits(count: int) -> np.uint64:
    """Return a word whose lowest `count` bits are set, for any count from none to all."""
    return ~U(0) if count >= 64 else (U(1) << U(max(count, 0))) - U(1)


@allocation_free
def add_random(words: np.ndarray, start: int, stop: int, count: int, state: np.uint64) -> np.uint64:
    """Set a uniformly random `count` of the bits from `start` to `stop`, which must all be clear.

    Returns the new random state. A dense set starts from independent bits with about the right chance, a word at a
    time. Random bits are then set or cleared until the count is right, which treats all positions alike.
    """
    length = stop - start
    missing = count
    if count > 8 and 24 * count > length:
        chance = (64 * count + length // 2) // length  # in 64ths
        for w in range(start // 64, (stop + 63) // 64):
            word = U(0)
            for digit in range(6):
                state += STEP
                word = word | mix(state) if (chance >> digit) & 1 else word & mix(state)
            word = (~U(0) if chance == 64 else word) & _low_bits(stop - 64 * w) & ~_low_bits(start - 64 * w)
            words[w] |= word
            missing -= count_bits(word)
    wanted, left = U(missing < 0), abs(missing)
    while left:
        state += STEP
        pick = U(start) + below(mix(state), length)
        word = words[pick >> U(6)]
        flips = U(1) ^ wanted ^ ((word >> (pick & U(63))) & U(1))
        words[pick >> U(6)] = word ^ (flips << (pick & U(63)))
        left -= int(np.int64(flips))
    return state


@allocation_free
def take_members(words: np.ndarray, members: np.ndarray) -> None:
    """Write the set positions to `members` in ascending order, and clear them."""
    count = U(0)
    for first in range(0, len(words), 64):
        # Finding the occupied words first is vectorised, and spares a sparse set most of its branches.
        group, occupied = words[first : first + 64], U(0)
        for w in range(len(group)):
            occupied |= U(group[w] != 0) << U(w)
        while occupied:
            w = lowest_bit(occupied)
            occupied &= occupied - U(1)
            word, group[w], base = group[w], 0, U(64) * (U(first) + w)
            # Three at a time, since a loop over each word's own number of bits would be mispredicted at every word.
            # Surplus ones fall on the last place, and are written first.
            last = count + U(count_bits(word)) - U(1)
            while word:
                second = word & (word - U(1))
                third = second & (second - U(1))
                members[min(count + U(2), last)] = base + lowest_bit(third)
                members[min(count + U(1), last)] = base + lowest_bit(second)
                members[count] = base + lowest_bit(word)
                word, count = third & (third - U(1)), count + U(3)
            count = last + U(1)
