"""From frames, formulas and arrays to a `Study`."""
