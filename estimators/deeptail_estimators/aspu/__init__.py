"""The machinery of aSPU: its statistics, the multiplicity of its powers, and proposals aimed at its tails."""
