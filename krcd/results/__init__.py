"""The result classes, and how they are stored."""
