"""Turn results into text, HTML, LaTeX, CSV and plain JSON types. Holds no statistics."""
