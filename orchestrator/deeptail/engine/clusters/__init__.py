"""Where workers come from: this machine, SLURM or a scheduler elsewhere, and the keys that guard them."""
