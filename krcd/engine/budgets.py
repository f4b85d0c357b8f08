"""Bounds that several fits share: on the size of their bases, and on their figures.

A pass over N rows with P functions costs about N P^2, so the sizes set the time of a large study.
`krcd.limits` has the limits on a user's input.
"""

# The most functions in the test's basis for E[Y | T, X].
MAX_OUTCOME_BASIS = 800
# ... and in the effect's basis for E[T | X] and E[Y | X]. Its bias is the product of those two
# fits' errors, so it needs fewer.
MAX_EFFECT_BASIS = 350
# The steps and products that the forward search may add to either: about a third of the last.
MAX_SEARCHED_TERMS = 120
# In a small study, the fewest rows for each function of a smooth basis, and for each searched term.
ROWS_PER_FUNCTION, ROWS_PER_SEARCHED_TERM = 4, 10

# Covariates that get a spline of their own, and its knots. At three functions each, these fill half
# of the effect's basis.
MAX_SPLINED_COVARIATES, COVARIATE_KNOTS = 60, 5
# The knots of a spline in a linear predictor, which must follow a logit or log link.
LINK_KNOTS = 6

# The covariates that may get curves and products, and of those the rare ones, such as codes. A rare
# one has a single value in four fifths of the rows. The rest enter linearly, outside the budgets.
MAX_INPUTS, MAX_RARE_INPUTS, RARE_SHARE = 500, 100, 0.2

# The largest logarithm whose exponential a float still holds.
LARGEST_LOG = 700
# A standardised coefficient's standard error past which its likelihood has no maximum (separation).
SEPARATED_STD_ERR = 30
