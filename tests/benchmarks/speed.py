"""Time nljack against what a competent user writes today, both sides in the same run.

The baseline for resampling is a loop of `scipy.optimize.curve_fit` at default tolerances, started
from the full fit. Times are the best of several, in CPU seconds. The formula is already compiled;
every repetition gets a new fit, so nothing else is cached.
"""

import itertools
import subprocess
import sys
import time
import warnings

import lmfit
import numpy as np
import pandas as pd
from scipy.optimize import curve_fit

import nljack
from nljack import NonlinearModel

LOGISTIC = "y ~ a + (b - a)/(1 + exp((c - x)/d))"
LOGISTIC_START = [0.5, 4.0, 4.0, 1.5]
FOX = "y ~ 1 - (t1*exp(-t2*x) - t2*exp(-t1*x))/(t1 - t2)"


def duncan(x, t1, t2):
    return t1 / (t1 - t2) * (np.exp(-t2 * x) - np.exp(-t1 * x))


def patients(x, t0, t1):
    return t0 * np.exp(t1 * x)


def fox(x, t1, t2):
    return 1 - (t1 * np.exp(-t2 * x) - t2 * np.exp(-t1 * x)) / (t1 - t2)


def logistic(x, a, b, c, d):
    return a + (b - a) / (1 + np.exp((c - x) / d))


def logistic_data(n):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, n)
    return pd.DataFrame({"x": x, "y": logistic(x, 1, 5, 5, 1) + 0.3 * rng.standard_t(4, n)})


def best(job, setup=lambda: None, seconds=1.5, least=2):
    """Return the least CPU time of `job(setup())`."""
    times = []
    while len(times) < least or (sum(times) < seconds and len(times) < 200):
        argument = setup()
        began = time.process_time()
        job(argument)
        times.append(time.process_time() - began)
    return min(times)


def refit(function, x, y, start):
    try:
        return curve_fit(function, x, y, start)[0]
    except RuntimeError:
        return start


def deletions(function, data, start, subsets):
    x, y = data.x.to_numpy(), data.y.to_numpy()
    for subset in subsets:
        kept = np.ones(len(x), dtype=bool)
        kept[list(subset)] = False
        refit(function, x[kept], y[kept], start)


def fitter(formula, data, start=None):
    return lambda: NonlinearModel(formula, data).fit(start)


def faster(name, target, ours, theirs):
    return name, ours, theirs, f"{theirs / ours:,.1f}x faster", f"{target}x faster"


def within(name, target, ours, theirs):
    return name, ours, theirs, f"{ours / theirs:,.2f}x the time", f"{target}x the time"


def small_jackknives():
    for name, function, d, target in (("duncan", duncan, 1, 4), ("patients", patients, 5, 50)):
        ds = nljack.datasets.load(name)
        start = fitter(ds.formula, ds.data)().params.to_numpy()
        subsets = list(itertools.combinations(range(len(ds.data)), d))
        ours = best(
            lambda res, d=d: res.jackknife(d=d).bse, fitter(ds.formula, ds.data, start), 0.5
        )
        arguments = (function, ds.data, start, subsets)
        theirs = best(lambda a: deletions(*a), lambda a=arguments: a)
        yield faster(f"delete-{d} jackknife, {name} ({len(subsets):,} fits)", target, ours, theirs)


def bootstrap():
    ds = nljack.datasets.load("duncan")
    res = fitter(ds.formula, ds.data)()
    x, start = ds.data.x.to_numpy(), res.params.to_numpy()
    fitted, resid, rng = res.fittedvalues.to_numpy(), res.resid.to_numpy(), np.random.default_rng(0)
    samples = fitted + rng.choice(resid, (2000, len(x)))
    ours = best(lambda r: r.bootstrap("residual", 2000, 0).bse, fitter(ds.formula, ds.data, start))
    theirs = best(lambda _: [refit(duncan, x, y, start) for y in samples])
    yield faster("residual bootstrap, duncan, 2,000 resamples", 40, ours, theirs)


def large_jackknives():
    for n, target in ((1_000, 30), (10_000, 500), (100_000, None), (1_000_000, None)):
        data = logistic_data(n)
        start = fitter(LOGISTIC, data, LOGISTIC_START)().params.to_numpy()
        ours = best(lambda res: res.jackknife().bse, fitter(LOGISTIC, data, start))
        arguments = (logistic, data, start, [[i] for i in range(20)])
        one = best(lambda a: deletions(*a), lambda a=arguments: a, least=1) / 20
        name = f"exact jackknife, logistic, n = {n:,}"
        if target:
            yield faster(name, target, ours, one * n)
        else:
            yield within(f"{name}, against one refit", 15, ours, one)


def coverage():
    data, truth = nljack.datasets.load("duncan").data, [0.2, 0.5]
    model, x = NonlinearModel(FOX, data), data.x.to_numpy()

    def loop(_):
        for _, y in model.simulate(truth, 0.035, 200, rng=0).items():
            start = refit(fox, x, y.to_numpy(), truth)
            deletions(fox, data.assign(y=y), start, [[i] for i in range(len(x))])

    ours = best(lambda _: model.coverage(truth, 0.035, 1000, rng=0))
    yield faster("coverage, Fox's model (5.1), 1,000 samples", 25, ours, 5 * best(loop))


def single_fits():
    ds = nljack.datasets.load("duncan")
    x, y = ds.data.x.to_numpy(), ds.data.y.to_numpy()
    ours = best(lambda _: fitter(ds.formula, ds.data, [0.2, 0.5])().bse, seconds=0.5)
    theirs = best(lambda _: lmfit.Model(duncan).fit(y, x=x, t1=0.2, t2=0.5), seconds=0.5)
    yield within("one fit from a start, duncan, against lmfit", 1, ours, theirs)
    data = logistic_data(1_000_000)
    theirs = best(
        lambda _: curve_fit(logistic, data.x.to_numpy(), data.y.to_numpy(), LOGISTIC_START)
    )
    for start, words, target in ((LOGISTIC_START, "from a start", 1.5), (None, "no start", 4)):
        ours = best(lambda _, start=start: fitter(LOGISTIC, data, start)().bse)
        yield within(f"one fit, logistic, n = 1,000,000, {words}", target, ours, theirs)


def in_new_process(code):
    """Return the least wall time of a new Python that runs `code`, and what it printed."""
    times = []
    for _ in range(5):
        began = time.perf_counter()
        done = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
        times.append(time.perf_counter() - began)
    return min(times), done.stdout.decode()


def cold_start():
    floor = in_new_process("import numpy, scipy.linalg, pandas")[0]
    name = "against importing numpy, scipy.linalg and pandas"
    yield within(f"import nljack, {name}", "about 1", in_new_process("import nljack")[0], floor)
    code = "import nljack as j; d = j.datasets.load('duncan'); "
    code += "print(j.NonlinearModel(d.formula, d.data).fit().summary())"
    yield (
        *within(
            "cold start to the first summary, against the same", 0, in_new_process(code)[0], floor
        )[:4],
        "",
    )


def peak_memory():
    """Return the peak megabytes of a new process that fits and jackknifes a million rows."""
    code = f"""
import numpy as np, nljack
rng = np.random.default_rng(0)
x = rng.uniform(0, 10, 10**6)
y = 1 + 4 / (1 + np.exp(5 - x)) + 0.3 * rng.standard_t(4, x.size)
nljack.NonlinearModel({LOGISTIC!r}, dict(x=x, y=y)).fit().jackknife().summary()
print(next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1])
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    return int(done.stdout) / 1024


JOBS = (small_jackknives, bootstrap, large_jackknives, coverage, single_fits, cold_start)


def main(only=()):
    print("| Job | nljack | Baseline | Ratio | Target |\n|---|---|---|---|---|")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for job in (job for job in JOBS if not only or job.__name__ in only):
            for name, ours, theirs, ratio, target in job():
                times = " | ".join(
                    f"{1000 * t:,.1f} ms" if t < 1 else f"{t:,.2f} s" for t in (ours, theirs)
                )
                print(f"| {name} | {times} | {ratio} | {target} |", flush=True)
    if not only and sys.platform == "linux":
        print(f"\nPeak memory, fit and exact jackknife, n = 1,000,000: {peak_memory():.0f} MB")


if __name__ == "__main__":
    main(sys.argv[1:])
