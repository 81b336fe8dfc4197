"""AutoCANS as a chain of small pure parts. docs/autocans.md explains each under the same name.

Every constant is a pure number, so scaling or shifting the cost changes nothing.
"""
