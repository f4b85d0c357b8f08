"""Steps and products that a smooth basis misses, found from the data."""
