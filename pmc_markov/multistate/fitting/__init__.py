"""Fitting a multi-state model: starts, searches, errors, sampling and tests of fit."""
