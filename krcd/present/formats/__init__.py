"""Text, HTML, LaTeX, CSV and plain JSON types."""
