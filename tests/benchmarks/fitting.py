"""How often, how accurately and how quickly `fit` finds the minimum."""

import time
import warnings
from itertools import chain

import numpy as np
from curve_shapes import SHAPES, sample
from field_curves import FIELD_CURVES
from nist_problems import PATHS, digits, read

from nljack import NonlinearModel

SEEDS = range(5)


def timed(model, rng):
    began = time.process_time()
    return model.fit(rng=rng), time.process_time() - began


def times_row(name, seconds):
    return f"| {name} | median {np.median(seconds):.2f} s, worst {max(seconds):.2f} s |"


def nist():
    problems, params, errors = [read(path) for path in PATHS], [], []
    for problem in problems:
        for start in ("start1", "start2"):
            res = problem.model.fit(problem.table[start])
            params.append(digits(res.params, problem.table["value"]))
            errors.append(digits(res.bse, problem.table["se"]))
    good = sum(d >= 8 for d in params)
    yield f"| NIST starts: every parameter to 8 digits | {good} of 54 (least {min(params):.1f}) |"
    yield f"| NIST starts: every standard error to 6 digits | {sum(d >= 6 for d in errors)} of 54 |"
    runs = [[(p, *timed(p.model, rng)) for p in problems] for rng in SEEDS]
    counts = ", ".join(str(sum(p.is_reached_by(res) for p, res, _ in run)) for run in runs)
    yield f"| NIST, no start: the certified sum of squares, `rng` 0 to 4 | {counts} of 27 |"
    yield times_row("NIST, no start: time", [seconds for run in runs for *_, seconds in run])


def shapes(kind, names, seeds):
    missed, seconds = [], []
    for name in names:
        for seed in seeds:
            model, best = sample(name, seed)
            res, took = timed(model, seed)
            seconds.append(took)
            missed += [f"{name} ({seed})"] * (not (res.converged and res.ssr <= best * (1 + 1e-6)))
    score = f"{len(seconds) - len(missed)} of {len(seconds)} {', '.join(missed)}".strip()
    yield f"| {len(names)} {kind}, no start: as good as SciPy from the truth | {score} |"
    yield times_row(f"{kind.capitalize()}, no start: time", seconds)


def groups():
    def seconds(count, seed):
        g, x = np.repeat(np.arange(count), 10), np.tile(np.geomspace(0.02, 2, 10), count)
        y = 180 * x / (0.1 + x) + np.random.default_rng(seed).normal(0, 4, len(x))
        return timed(NonlinearModel("y ~ V[g]*x/(K[g] + x)", {"g": g, "x": x, "y": y}), seed)[1]

    seconds(24, 0)  # to import and compile
    few, many = np.transpose([(seconds(24, seed), seconds(240, seed)) for seed in SEEDS])
    yield times_row("240 groups of two parameters, no start: time", many)
    median, worst = np.quantile(many / few, [0.5, 1])
    yield f"| The same, against 24 groups | median {median:.0f}x, worst {worst:.0f}x |"


def main():
    print("| Task | Result |\n|---|---|")
    with warnings.catch_warnings(action="ignore"):
        for row in chain(
            nist() if PATHS else ["| NIST | NLJACK_NIST_DIR is not set |"],
            shapes("other shapes", SHAPES, SEEDS),
            shapes("hard curves", FIELD_CURVES, range(2)),
            groups(),
        ):
            print(row, flush=True)


if __name__ == "__main__":
    main()
