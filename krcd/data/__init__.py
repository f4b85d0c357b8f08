"""From a file, a frame, arrays or a fitted model to a `Study`."""
