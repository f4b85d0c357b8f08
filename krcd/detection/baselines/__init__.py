"""The statistics behind `krcd.baselines`."""
