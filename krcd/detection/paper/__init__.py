"""The paper's Algorithm 1, on a given kernel."""
