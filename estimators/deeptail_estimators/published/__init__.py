"""The estimators as their papers give them, for comparison and citation. `auto` never picks them.

Each keeps its paper's estimate, and adds checks that widen the interval, with a note, or leave only a bound.
"""
