"""Run folders on disk or in a bucket: inputs, checkpoints and results."""
