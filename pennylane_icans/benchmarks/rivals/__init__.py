"""Optimizers that exist to be compared with. They run on our ledger and are no public API."""
