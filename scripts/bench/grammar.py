"""The outcomes of the seeded trial of tests/problems/grammar, counted by what checks them."""

from __future__ import annotations

import time
from collections import Counter, defaultdict

from bench.common import Bench, Record
from tests.problems.grammar.cases import draw
from tests.problems.grammar.verdicts import OUTCOMES, judge


def trial(bench: Bench) -> list[Record]:
    """Equations from the whole grammar, by outcome. The last three columns are shares."""
    counts: defaultdict[str, Counter[str]] = defaultdict(Counter)
    start = time.process_time()
    for seed in bench.seeds[:2] if bench.quick else bench.seeds:
        case = draw(seed)
        verdict = judge(case)
        if verdict.outcome != "right":
            print(f"  seed {seed} ({case.check}): {verdict.outcome}: {verdict.reason}", flush=True)
        for name in (case.check, "all"):
            counts[name].update(["count", verdict.outcome])
            counts[name].update(systems=int(case.unknowns > 1), boxes=int(case.dimensions > 1))
            counts[name].update(shapes=int(case.has_shape))
    print(f"  {time.process_time() - start:.0f} s of CPU time")
    print("  python -m tests.problems.grammar SEED prints one seed's problems")
    return [
        {
            "check": name,
            **{key: own[key] for key in ("count", *OUTCOMES)},
            "several unknowns": own["systems"] / own["count"],
            "2-D or 3-D": own["boxes"] / own["count"],
            "in a shape": own["shapes"] / own["count"],
        }
        for name, own in sorted(counts.items(), key=lambda item: (item[0] == "all", item[0]))
    ]
