"""What a non-rejection is worth: plant a confounder in the study, and test again."""
