"""The rules, in plain NumPy: from a state and an estimate to an update and the next shots."""
