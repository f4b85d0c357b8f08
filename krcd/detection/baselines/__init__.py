"""The rival methods of `krcd.baselines`."""
