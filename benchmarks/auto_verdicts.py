"""The default method's verdicts on seeded random plants, against their true eigenvalues.

Run ``python benchmarks/auto_verdicts.py [COUNT]``. It prints the table of docs/auto.md.
"""

import sys
from collections import Counter
from pathlib import Path

import ctrlsim as cs

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.random_plants import KINDS, is_wrong, random_case

COLUMNS = (
    "plants",
    "verified",
    "refuted",
    "inconclusive",
    "wrong",
    "comfortable",
    "of those verified",
)

if __name__ == "__main__":
    counts = {kind: Counter[str]() for kind in (*KINDS, "all")}
    for seed in range(int(sys.argv[1]) if sys.argv[1:] else 600):
        case = random_case(seed)
        design = cs.stabilize(case.plant, seed=seed)
        found = ["plants", design.verdict, *["wrong"] * is_wrong(case, design)]
        if case.comfortable:
            found += ["comfortable", *["of those verified"] * (design.verdict == "verified")]
        counts[case.kind].update(found)
        counts["all"].update(found)
    print("| kind |", " | ".join(COLUMNS), "|\n" + "|---" * (len(COLUMNS) + 1) + "|")
    for kind, count in counts.items():
        print(f"| {kind} |", " | ".join(str(count[column]) for column in COLUMNS), "|")
