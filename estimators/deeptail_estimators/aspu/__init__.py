"""aSPU: its statistics, the correction for taking the best power, and importance sampling of its tail."""
