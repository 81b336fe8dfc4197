"""Jobs that wait at a service: sending, polling, and the receipts of what was paid for."""
