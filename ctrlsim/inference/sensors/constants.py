"""The thresholds of output feedback, each with its reason.

Those marked "chosen" were chosen on the crystal and the power network. None of them can make a
verdict "verified": only the check does.
"""

# Lowering the controller's order

KEPT_DECAY = 0.5
"""The share of the full controller's decay rate that a smaller one must keep."""
EXCESS_COST = 0.25
"""The mean square by which its inputs may miss the optimal ones, beside their own. Chosen."""
NO_EFFECT = 1e-7
"""A state with less than this share of the strongest one's effect is rounding in the Gramians."""
TUNING_STATES, TUNED_ORDER, TUNING_STEPS = 32, 24, 60
"""The states of the model on which a controller is tuned, the highest order that is, and the
steps for each order. Together they keep the tuning to about a second."""
FIRST_MOVE = 0.03
"""The relative length of the tuning's first step: short, so that the loop stays stable."""

# The filter

NOISE = 1e-2
"""The variance of a sensor's error, beside that of what it reads. Chosen."""
STATE_NOISE, FRONTIER_NOISE = 100.0, 30.0
"""What disturbs each known state, beside the sensors' noise, and each unexplored one, beside the
inputs' noise. As the first falls, the regulator's margins are recovered. Chosen."""
STABLE_WEIGHT = 0.1
"""How much a stable mode counts beside an unstable one, when the sensors are placed."""
MOST_SENSORS = 200
"""With more, the state itself might as well be fed back."""
UNSEEN = 1e-6
"""A mode is unseen if no sensor reads more than this share of it, and it is known as well."""

# Learning

FIRST_DIMENSIONS = 10
"""A filter needs the path to the sensors too, which takes more to learn than a gain. Chosen."""
FIRST_SHARE = 0.4
"""Likewise, the share of the first check's price that goes into learning. Chosen."""
SMALL_LEAK = 0.15
"""No check starts while more of the loop's motion than this share leaves the model. Chosen."""
FAILURES_BEFORE_FULL = 6
"""After this many failed checks, the controller is no longer cut."""
