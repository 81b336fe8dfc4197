"""The gradient method of AutoCANS, as a chain of small pure parts that docs/autocans.md explains.

Every constant is a pure number, so scaling or shifting the cost changes nothing.
"""
