"""Named columns, from any kind of frame."""
