"""The effect in the study's own measure: risks, odds, rates and hazards."""
