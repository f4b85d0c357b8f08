"""Hausman's tests: three forms with instruments, and fixed against random effects on a panel."""
