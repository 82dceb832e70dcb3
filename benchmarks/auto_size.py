"""How the default method's queries, time and memory grow with the heat flow's size.

Run ``python benchmarks/auto_size.py``. It prints the table of docs/auto.md.
"""

import resource
import sys

from auto_queries import BlackBox

import ctrlsim as cs
from ctrlsim import library

if __name__ == "__main__":
    cs.stabilize(library.heat_flow(n=11))  # Imports are not the method's time.
    print("| states | verdict | to learn | to check | own CPU s | plant's CPU s | peak GB |")
    print("|---" * 7 + "|")
    for n in (67, 212, 670):
        box = BlackBox(library.heat_flow(n=n))
        design, seconds = box.stabilize()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        peak *= 1e-9 if sys.platform == "darwin" else 1024e-9
        print(
            f"| {n * n:,} | {design.verdict} | {design.queries} | {design.check_queries} "
            f"| {seconds:.2f} | {box.seconds:.2f} | {peak:.2f} |"
        )
