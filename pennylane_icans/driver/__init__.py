"""The driver, which takes a request through tracing, planning, sampling and estimation."""
