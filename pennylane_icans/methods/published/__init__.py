"""The published rules: iCANS, CANS and gCANS, and the baselines with fixed shots."""
