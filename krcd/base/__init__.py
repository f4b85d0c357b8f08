"""What the methods share: the checks of a study, and the common form of their results."""
