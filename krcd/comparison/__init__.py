"""The Hausman tests, and the table that sets every test side by side."""
