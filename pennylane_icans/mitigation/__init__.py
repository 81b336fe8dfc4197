"""Readout mitigation: the calibration, the correction of shots, and its uncertainty."""
