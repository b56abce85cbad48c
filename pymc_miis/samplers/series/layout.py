"""The rows of the arrays that a filter's loops share. Each row has a number for each particle."""

# The work space. The element's bounds, and the anchor as an affine function of it:
LOW, HIGH, OFFSET, SLOPE = range(4)
PROBES = 4  # three values of the element, evenly spaced
PROBED = 7  # at each of them, the score and its part without the observations
GUIDED, BLIND = 13, 15  # the centre and the scale of each part of the proposal
MISFIT = 17
PLACES = 18  # the uniforms; or those that the first two parts need for the retained value
DENSITIES = 20  # of each part of the proposal, times its share
INCOMING = 23  # the state, and then what the score needs of it for any element

# A stage's history:
VALUE, SCORE, WEIGHT, OUTGOING = range(4)

# The loops of a stage:
PREPARE, EVALUATE, ADVANCE, BEGIN, FIT, LOCATE, DRAW = range(7)

# The table of the proposal's loops:
CENTRE, SPACING, FOLLOWS_BLIND, RETAINED, WITHIN, SHARES = range(6)

# The parts of the proposal, in the order in which they divide the uniforms:
BLIND_PART, GUIDED_PART, LEARNT_PART = range(3)
N_PARTS = 3
