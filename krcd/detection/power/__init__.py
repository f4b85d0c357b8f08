"""The test's power on a study, by simulation: plant a confounder in it, and test again."""
