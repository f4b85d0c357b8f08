"""Findings as sentences, tables, JSON, plots and the report. It holds no statistics."""
