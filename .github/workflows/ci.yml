name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  checks:
    name: Python ${{ matrix.python }}
    runs-on: ubuntu-latest
    timeout-minutes: 180
    strategy:
      fail-fast: false
      matrix:
        include:
          - python: "3.14"
            command: .ci/run
          # The versions of Qiskit Aer and JAX that PennyLane needs have no build for this one.
          - python: "3.15"
            command: make test-core
    env:
      PYTHON: python${{ matrix.python }}
      # Torch's wheels are several gigabytes, and the runner's disk need not hold them twice.
      PIP_NO_CACHE_DIR: "1"
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - run: ${{ matrix.command }}
