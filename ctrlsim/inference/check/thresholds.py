"""The check's thresholds, each with its reason.

Those marked "chosen" were chosen on the wrapped equations of benchmarks/real_simulators.py. Steps
are shares of a state's scale. A "motion" is the size of the plant's slopes, less the identity in
discrete time: what its errors must be small beside.
"""

import numpy as np

DOUBLE, SINGLE = float(np.finfo(float).eps), float(np.finfo(np.float32).eps)

# Steps

TOP = 0.1
"""The longest step of a verdict: the deviations that users care about end near here."""
COARSE = (1.1e-6, 0.93e-4, 1.07e-2, 0.113, 0.37, 1.0)
"""A first look's steps, as shares of the longest. Round ratios would make roundings alike."""
FINE = (1.1e-6, 0.97e-5, 0.93e-4, 1.03e-3, 3.4e-3, 1.07e-2, 0.035, 0.113, 0.21, 0.37, 0.62, 1.0)
"""Those of a close look. An adaptive solver at its usual tolerances shows in the upper half."""
AROUND_GIVEN = (0.13, 0.36, 1.0)
"""Those at and below a step that the user has fixed."""
PLATEAU = 30.0
"""A slope that holds over this ratio of steps is no accident of noise."""
LOWEST, MOST_DESCENTS = 1e-22, 6
"""How far, and how often, the steps go down after a bend that is narrower than the shortest."""
UNCONFIRMED_STEP = 1e-5
"""The step while ``f(x_ss, u_ss)`` is not known: large against a steady state's usual error."""
USUAL_STEP = 7e-8
"""About the square root of the rounding in a solver that loses a digit or two."""
LONGEST_EXACT_STEP = 1e-4
"""Twelve digits are enough, and a longer step in a new direction may meet a limit."""
BLOWN_UP = 1e60
"""A larger answer comes from a solver that has failed without saying so."""
RETREAT, MOST_RETREATS = 0.1, 12
"""A failed query is tried on the other side and at this share of its step, so many times."""

# Reading a ladder of steps

SCATTER = 4.0
"""An answer's error is at most this many times the roughness that a few others showed."""
LOST_DIGITS = 1e3
"""A sparse solver may be this much rougher than one rounding, with nothing amiss."""
EIGEN_ROUNDINGS = 10.0
"""Computed eigenvalues are those of a matrix that is off by at most this many roundings."""
POWERS = (2.0, 1.0, 0.5)
"""How a central difference errs with the step: for smooth terms, for x |x|, and for x^1.5."""
LAW_FIT = 0.1
"""The share by which a slope's change may miss such a law, and still be curvature. Chosen."""
NEXT_TERM = 5.0
"""Once the law has held, its miss may grow this much faster than the step's square. Chosen."""
CURVED = 0.3
"""Where smooth terms change the slopes by this share of the motion, the linear range has ended."""
WANDER = 2.0
"""The error that a wandering slope stands for. No step need show the truth, which lay as far
beyond the slopes seen as they lay apart, for the Lorenz system by BDF."""
TRACE = 1e-4
"""A wander below this share of the motion is borne without asking for its cause."""
STEADY_BEND = 0.97
"""Beyond a limit, each secant keeps this share of the last one's length and direction. Chosen."""
PLAIN_LIMIT = 0.15
"""A limit on both sides changes a slope by at least this share. A smaller change may as well be
a solver that starts to take more steps, and costs little to bear."""
NARROW = 1e-4
"""What happens below this share of the longest step is of no use to anyone as a range."""
ROUGH = 1e-2
"""With a larger error beside the motion, steps go on to the whole scale."""
USABLE = 0.1
"""A step is usable if roughness changes its slope by less than this share of the motion."""
FULL_RANGE = 0.2
"""A ladder that ends below this share of its longest step has ended early."""

# Scales

TINY = 1e-3
"""A state this small, beside the others or beside 1, may be what a root finder left of a 0."""
DRIVEN = 0.3
"""It is, if a deviation of the others moves it by this share of its value in a time constant."""
LEFTOVER_PUSH = 300.0
"""In a small plant the share must be this large, since a trace species is driven hard too."""
LOUD = 10.0
"""States that answer this many times more strongly than the rest get a larger scale."""
WIDEST = 1e6
"""The most by which the scale of a state at 0 is raised to match those that drive it."""
SAME_SCALES = 30.0
"""Scales that differ by less than this ratio serve alike, and answers stay good under both."""

# The steady state

STEADY = 1e-6
"""A drift below this share of the scale in each step is not worth a word."""
FAR_FROM_REST = 0.02
"""A drift of more than this share of the motion is no steady state at all."""
MEMORY = 30.0
"""Answers at one point that differ by this many times the noise depend on earlier queries."""

# The verdict

SMALL = 40
"""Up to this many states, the whole Jacobian costs little more than the check alone."""
DENSE = 200
"""Up to this many, it is measured where the check on a subspace does not end well."""
MOST_PROBES = 8
"""With more, the bound on each passes the range in which its probability is known."""
FIRST_SHARES = (0.7, 0.22)
"""Of the failure probability, for the first two attempts, which are usually the only ones."""
SECOND_PROBE = 0.03
"""The part of an attempt's share that is kept for two probes together, should one fall short."""
MOST_VECTORS, MOST_BYTES = 2000, 1.5e9
"""Where a subspace stops growing."""
KEPT_STATES = 5000
"""Up to this many states a run may come to know them all, so every answer is kept."""
BLUR = 30.0
"""An eigenvalue is surely outside if it is this many times its estimated error away."""
HIDDEN_GROWTH = 0.05
"""A mode is neutral only if its growth is known to within this share of the others' decay."""
SEEN_GROWTH = 1e-4
"""And only if it is measured to be below this share. The errors' bounds alone also fit a slow mode
that the inputs barely reach. Of such modes in random ODEs, nine in ten lay above 1e-3."""
MOST_NEUTRAL = 12
"""The neutral modes that the check on a subspace looks for: two for each way a body can move."""
