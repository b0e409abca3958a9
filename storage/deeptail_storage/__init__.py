"""Everything on disk: input readers, checkpoints and result files."""
