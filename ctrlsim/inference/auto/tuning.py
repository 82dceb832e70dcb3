"""The default method's thresholds, each with its reason.

Those marked "chosen" are a matter of cost, and were chosen on the plants of
benchmarks/auto_queries.py. None of them can make a verdict "verified": only the check does.
"""

# When learning stops

MOST_ROUNDS = 12
"""Of learning and checking. Growing by `GROWTH`, a model reaches `MOST_DIMENSIONS` in as many."""
MOST_DIMENSIONS = 500
"""Beyond this, one Riccati equation takes many seconds."""
FIRST_DIMENSIONS = 4
"""No gain is checked on fewer: an oscillation and its lags need as many."""
SETTLED = 0.3
"""A gain that changes by less than this share for a few steps is worth a check. Chosen."""
CONVERGED = 0.01
"""The same where no check follows, or where the gain is to be optimal."""
CALM_STEPS = (2, 5)
"""The least and most steps for which the gain must stay settled. Chosen."""
DIMENSIONS_PER_CALM_STEP = 4
"""A larger model changes less with each step, so it must stay settled for longer."""
PATIENCE, PATIENCE_UNCHECKED = 40, 150
"""The dimension at which a gain that will not settle is taken as it is. Chosen."""
NO_LEAK, SMALL_LEAK = 1e-6, 1e-3
"""Shares of the loop's motion that leave the model: no more than the answers' usual error, and
little enough to stop on if the gain has converged too."""
CLOSED_LEAK = 1e-4
"""Below this, the model's own eigenvalues tell whether the plant needs feedback."""

CHECK_PRICE = 0.5
"""A check takes about this many queries, over the distance of the loop from the unit circle."""
FIRST_SHARE, REPAIR_SHARE, MOST_BEFORE_CHECK = 0.05, 0.5, 150
"""Learning takes at least this share of the first check's price, and of a failed check's queries,
up to this dimension: beside a dear check that may fail, more learning is cheap. Chosen."""

# Repair after a failed check

GROWTH = 1.6
"""The least factor by which the model then grows, so that the rounds are few."""
SLOW_MODES = 40
"""How many of the check's modes, the least stable ones, join the model. Chosen."""
NEW_SHARE = 0.03
"""A direction that is less new than this would magnify its answer's error over 30 times."""
MOST_IDLE_ROUNDS = 4
"""Rounds in a row without a query to learn from, after which another would change nothing."""
DEAR_CHECK = 400
"""After a check of more steps than this, no second one is spent on finding that K = 0 would do."""
TELLING_CHECK = 100
"""From this many steps on, a check's answers show the open loop's slowest modes well. Those modes
then crowd, and taking them into the model would spread its queries thin."""
OUTDATED_STEP = 100.0
"""Answers are dropped if their step proves to be this many times too long or short."""

# Exploring

SINGLE_STEPS, STEPS_PER_PLAN = 40, 1 / 8
"""Up to this dimension each query has a plan of its own; beyond, the model grows by this share for
each plan, since a plan's time grows as the cube."""
LONGEST_SMOOTHING, SMOOTHING_RATIO, SMOOTHING_LENGTHS = 10.0, 6.0, 3
"""Implicit steps take turns at this many lengths, from this many slow time constants down by this
ratio, which brings out slow modes and faster oscillations alike."""
CLEAR, SURE = 10.0, 100.0
"""How many times its error a figure must be to be worth a query, and to be acted on."""
ROUNDING = 1e-12
"""What is this small beside its neighbours may be rounding, after sums of thousands of terms."""

# The design on a subspace

FRONTIER_DECAY = 0.2
"""What leaks to the frontier is taken to fade at this share of the fastest rate seen. Chosen."""
FRONTIER_COST = 30.0
"""How much dearer a state on the frontier is than one whose future is known. Chosen."""
WARINESS = 30.0
"""How much dearer the inputs are once a long check has failed: a gentler gain stirs up less of
what is not known. Chosen on the wake's coarse mesh."""
OVERLAP = 3.0
"""Actuators whose difference costs less than this many times their sum are priced alike."""
STRONG = 1e-2
"""Directions with less than this share of the strongest one's variance are not queried."""
TRACE_WEIGHT = 1e-9
"""On every state, beside the largest weight, so that a mode which Q does not see is still moved."""
BANDWIDTH = 10.0
"""In continuous time the gain acts this many times faster than the slowest mode, at most."""
NO_MOTION, INTEGRATOR_RATE = 1e-7, 0.1
"""A plant that moves less in a step has no pace of its own, and is given this one."""
DECAY_ROOM = 1.05
"""The design aims this far beyond a decay rate that was asked for, so that it can be verified."""
RICCATI_RESIDUAL = 1e-4
"""A gain is good long before its equation is solved to rounding."""

# Modes out of reach

MOST_TESTED_MODES = 20
"""Each takes a singular value decomposition."""
SAME_MODE, KNOWN_MODE = 1e-6, 1e-2
"""Eigenvalues this close, beside their size, are one. A mode is known if its residual is this
share of its growth."""
WEAK_REACH, SURELY_NONE, NO_REACH = 1e-3, 1e-6, 1e-8
"""Shares of the inputs' effect on a mode: one worth more queries, the most that can pass for none
if the answers' error explains it, and one that no usable gain could work with."""

# The choice on a whole Jacobian

KEPT_PACE = 0.2
"""The share of LQR's decay rate that a gain must keep."""
PRICES = (1e2, 1e-2, 1e4, 1e-4, 1e-6)
"""Factors on R that are tried where the usual weights give no sound gain."""
HASTES = (0.03, 0.1, 0.3)
"""Likewise, decay rates that are asked for, as shares of the plant's middling rate."""
SENSOR_NOISES = (1e-2, 1e-4, 1e-6, 1.0)
"""The filter's assumed noise, in turn. Less recovers more of the regulator's margins."""
IDLE_PRICE = 1e-4
"""Where a neutral quantity is off, an input of this share of its scale costs as much as a state."""

# Measuring the inputs

EXPLORING_SHARE = 1 / 4
"""The part of a small budget that is kept from the inputs, so that some state is explored."""
IDLE_INPUT = 5.0
"""An input does nothing if its effect is within this many errors of 0."""

# Units

MOST_BALANCED = 60
"""Bad units show in the first answers, and rescaling a larger model costs it digits."""
AMPLIFICATION = 3.0
"""Rescaling is tried if the norm is this many times the eigenvalues, and must gain as much."""
BALANCING_DIGITS = (1, 2, 3, 4, 6, 8, 10)
"""The decades by which scales may differ, tried in turn from the mildest."""

# With the adjoint

ADJOINT_RESIDUAL = 1e-6
"""Of the unstable modes, beside the gain's rate: the gain then spills into no other mode."""
NOTHING_OUTSIDE = 0.1
"""A certificate's residual below this makes it likely that no unstable mode is left to find."""

# On one trajectory

MOST_SAMPLES = 300
"""Where learning ends that was given no limit, and the longest check."""
IDENTIFIABLE = 100
"""Up to this many states, each is measured by its own answers, and all may be excited."""
SPARE_SAMPLES = 12
"""Samples beyond the number of unknowns, from which the fit's error is measured."""
ESCAPE = 1e3
"""A trajectory ends at this many times the states' sizes, far outside any linear range."""
DITHER_SHARE = 0.1
"""Of ``max_input``: the rest is left to the feedback."""
PACE = 0.3
"""The time between samples, in time constants: the held input then acts nearly as if continuous."""
FIT_SETTLED, FIT_CALM_STEPS = 0.03, 4
"""A fitted gain is final when it has changed by less than this share for this many samples."""
FAR_OUT = 0.03
"""The share of the scales at which a verdict is tested again. Beyond, curvature tilts a fit."""
