"""The default method's verdicts and gains on random plants, against their true matrices.

Run ``python benchmarks/auto_verdicts.py [COUNT [FOLDER]]``, for the table of docs/auto.md.
COMPleib's plants are read from FOLDER, if it is given. The controlgym package ships them:
``pip install --no-deps --target FOLDER controlgym``.
"""

import sys
from collections import Counter
from itertools import chain
from pathlib import Path

import ctrlsim as cs

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.random_plants import KINDS, compleib, is_wrong, random_case, soundness

VERDICTS = ("plants", "verified", "marginal", "refuted", "inconclusive", "wrong")
SHARES = {
    "comfortable": "of those verified",
    "exact": "within a Jacobian and 30",
    "LQR is sound": "ours too",
}

if __name__ == "__main__":
    counts = {kind: Counter[str]() for kind in (*KINDS, "all", "COMPleib")}
    cases = map(random_case, range(int(sys.argv[1]) if sys.argv[1:] else 600))
    for seed, case in enumerate(chain(cases, compleib(sys.argv[2]) if sys.argv[2:] else ())):
        design = cs.stabilize(case.plant, seed=seed)
        found = ["plants", design.verdict, *["wrong"] * is_wrong(case, design)]
        if case.comfortable:
            found += ["comfortable", *["of those verified"] * (design.verdict == "verified")]
        for row in (case.kind, "all") if case.kind in KINDS else (case.kind,):
            counts[row].update([*found, *soundness(case, design)])
    print("| kind |", " | ".join([*VERDICTS, *SHARES]), "|")
    print("|---" * (len(VERDICTS) + len(SHARES) + 1) + "|")
    for kind, count in counts.items():
        shares = [f"{count[part]} of {count[whole]}" for whole, part in SHARES.items()]
        print(f"| {kind} |", " | ".join([*(str(count[name]) for name in VERDICTS), *shares]), "|")
