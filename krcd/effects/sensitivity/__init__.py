"""How strong an unmeasured confounder would have to be to change the conclusion."""
