"""Corrections and calibration of an effect, once the negative control outcomes are fitted."""
