"""The allocators that Hahn compares in "Optimal allocation of Monte Carlo simulations to multiple hypothesis tests".

Their defaults are those of that paper's Appendix C. All work on plain counts.
"""
