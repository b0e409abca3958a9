"""What runs on a worker: loading hypotheses, and running batches of them."""
