"""Calibration: objectives, searches, pooling and diagnostics."""
