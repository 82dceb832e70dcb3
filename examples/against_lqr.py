"""How good is a learned gain? Set two of them beside LQR, which needs the whole model.

The first only has to stabilise. The second is given LQR's weights, and more queries.
"""

import matplotlib.pyplot as plt

import ctrlsim as cs
from ctrlsim import library

plant = library.heat_flow()
quick = cs.stabilize(plant)
tuned = cs.stabilize(plant, Q=1, R=1, max_queries=60)

table = cs.compare(plant, {"quick": quick, "tuned": tuned}, Q=1, R=1)
print(table)
table.plot()
plt.show()
