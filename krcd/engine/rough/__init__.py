"""Thresholds and interactions that a smooth basis misses, found by forward selection.

`found` is the way in. It draws a `sample`, on which `search` tests the products of `pieces` that
`scans` proposes.
"""
