"""Runs any study: allocation, the ledger, the driver, workers, clusters and results. It imports no scan."""
