"""The public tests: `test`, `KRCD`, `hausman` and `compare`."""
