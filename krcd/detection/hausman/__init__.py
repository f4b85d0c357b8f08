"""The Hausman tests: with instruments, and on a panel."""
