"""The plots. None touches the rows."""
