"""Time nljack against what a competent user writes today, both sides in the same run.

The baseline for resampling is a loop of `scipy.optimize.curve_fit` at default tolerances, started
from the full fit. Times are the best of several, in CPU seconds. The formula is already compiled;
every repetition gets a new fit, so nothing else is cached. A job on random data is run on several
samples, and reported by its median and its worst.
"""

import itertools
import subprocess
import sys
import time
import tracemalloc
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


def logistic_data(n, seed):
    rng = np.random.default_rng(seed)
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


def brief(ratio):
    return f"{ratio:,.{int(ratio < 20) + int(ratio < 2)}f}"


def row(name, pairs, ratios, words, target):
    """Return a row of the table from (ours, theirs) for each sample, and `ratios`, worst first."""
    ours, theirs = np.median(pairs, axis=0)
    worst = f"{brief(ratios[0])}x of {len(pairs)}" if len(pairs) > 1 else ""
    goal = f"{target}x {words}" if target else ""
    return name, ours, theirs, f"{brief(np.median(ratios))}x {words}", worst, goal


def faster(name, target, *pairs):
    return row(name, pairs, sorted(theirs / ours for ours, theirs in pairs), "faster", target)


def within(name, target, *pairs):
    ratios = sorted((ours / theirs for ours, theirs in pairs), reverse=True)
    return row(name, pairs, ratios, "the time", target)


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
        yield faster(
            f"delete-{d} jackknife, {name} ({len(subsets):,} fits)", target, (ours, theirs)
        )


def bootstrap():
    ds = nljack.datasets.load("duncan")
    res = fitter(ds.formula, ds.data)()
    x, start = ds.data.x.to_numpy(), res.params.to_numpy()

    def pair(seed):
        errors = np.random.default_rng(seed).choice(res.resid.to_numpy(), (400, len(x)))
        samples, fit = res.fittedvalues.to_numpy() + errors, fitter(ds.formula, ds.data, start)
        ours = best(lambda r: r.bootstrap("residual", 2000, seed).bse, fit, 0.1)
        return ours, 5 * best(lambda _: [refit(duncan, x, y, start) for y in samples], seconds=0.3)

    yield faster("residual bootstrap, duncan, 2,000 resamples", 40, *map(pair, range(5)))


def jackknife_time(formula, data, start, groups=None, **options):
    def fit():
        return NonlinearModel(formula, data, **options).fit(start)

    return best(lambda res: res.jackknife(groups=groups).bse, fit, 0.05)


def large_jackknives():
    def pair(n, seed):
        data = logistic_data(n, seed)
        start = fitter(LOGISTIC, data, LOGISTIC_START)().params.to_numpy()
        some = [[i] for i in range(20 if n < 10**6 else 5)]
        loop = best(lambda _: deletions(logistic, data, start, some), seconds=0.05, least=1)
        return jackknife_time(LOGISTIC, data, start), loop / len(some)

    for n, target in ((200, 6), (1_000, 30), (10_000, 500)):
        pairs = np.array([pair(n, seed) for seed in range(9)]) * [1, n]
        yield faster(f"exact jackknife, logistic, n = {n:,}", target, *pairs)
    for n in (100_000, 1_000_000):
        pairs = [pair(n, seed) for seed in range(3)]
        yield within(f"exact jackknife, logistic, n = {n:,}, against one refit", 15, *pairs)


def clusters_and_bounds():
    def clusters(seed):
        data, groups = logistic_data(100_000, seed), np.arange(100_000) // 10
        return [jackknife_time(LOGISTIC, data, LOGISTIC_START, g) for g in (groups, None)]

    def bounded(seed):
        samples, start = (logistic_data(n, seed) for n in (100_000, 10_000)), [1.1, 5, 5, 1]
        return [jackknife_time(LOGISTIC, d, start, bounds={"a": (1.03, None)}) for d in samples]

    name = "exact jackknife of 10,000 clusters of 10, against that of the rows"
    yield within(name, 20, *map(clusters, range(5)))
    name = "exact jackknife with a parameter on its bound, n = 100,000 against 10,000"
    yield within(name, "about 10", *map(bounded, range(5)))


def grouped_model(count, seed):
    g, x = np.repeat(np.arange(count), 10), np.tile(np.geomspace(0.02, 2, 10), count)
    y = 180 * x / (0.1 + x) + np.random.default_rng(seed).normal(0, 4, len(x))
    each = {"V": "0 + C(g)", "K": "0 + C(g)"}
    return NonlinearModel("y ~ V*x/(K + x)", {"g": g, "x": x, "y": y}, submodels=each)


GROUPED_JOBS = {
    "no-start fit": lambda res: res.model.fit().bse,
    "exact jackknife": lambda res: res.jackknife().bse,
    "newton jackknife": lambda res: res.jackknife("newton").bse,
    "linear jackknife": lambda res: res.jackknife("linear").bse,
    "likelihood intervals": lambda res: res.conf_int(method="likelihood"),
    "`nonlinearity`, with its summary": lambda res: res.nonlinearity().summary(),
    "`get_influence`": lambda res: res.get_influence().summary_frame(),
    "`summary`": lambda res: res.summary(),
}


def many_groups():
    def seconds(job, count, seed):
        model = grouped_model(count, seed)
        return best(job, lambda: model.fit({"V": 180, "K": 0.1}), 0.05, least=1 + (count < 100))

    for name, job in GROUPED_JOBS.items():
        pairs = [[seconds(job, count, seed) for count in (240, 24)] for seed in range(3)]
        yield within(f"240 groups against 24: {name}", 15 if "fit" in name else 150, *pairs)


def grouped_memory():
    """Return the most megabytes that any of the jobs on 240 groups allocates."""
    model, peaks = grouped_model(240, 0), []
    for job in GROUPED_JOBS.values():
        res = model.fit({"V": 180, "K": 0.1})
        tracemalloc.start()
        job(res)
        peaks.append(tracemalloc.get_traced_memory()[1] / 2**20)
        tracemalloc.stop()
    return max(peaks)


def coverage():
    data, truth = nljack.datasets.load("duncan").data, [0.2, 0.5]
    model, x = NonlinearModel(FOX, data), data.x.to_numpy()

    def loop(seed):
        for _, y in model.simulate(truth, 0.035, 100, rng=seed).items():
            start = refit(fox, x, y.to_numpy(), truth)
            deletions(fox, data.assign(y=y), start, [[i] for i in range(len(x))])

    def pair(seed):
        ours = best(lambda _: model.coverage(truth, 0.035, 1000, rng=seed), seconds=0)
        return ours, 10 * best(loop, lambda: seed, seconds=0)

    yield faster("coverage, Fox's model (5.1), 1,000 samples", 25, *map(pair, range(3)))


def single_fits():
    ds = nljack.datasets.load("duncan")
    x, y = ds.data.x.to_numpy(), ds.data.y.to_numpy()
    ours = best(lambda _: fitter(ds.formula, ds.data, [0.2, 0.5])().bse, seconds=0.5)
    theirs = best(lambda _: lmfit.Model(duncan).fit(y, x=x, t1=0.2, t2=0.5), seconds=0.5)
    yield within("one fit from a start, duncan, against lmfit", 1, (ours, theirs))

    def times(seed):
        data = logistic_data(1_000_000, seed)
        x, y = data.x.to_numpy(), data.y.to_numpy()
        jobs = (
            lambda _: fitter(LOGISTIC, data, LOGISTIC_START)().bse,
            lambda _: fitter(LOGISTIC, data)().bse,
            lambda _: curve_fit(logistic, x, y, LOGISTIC_START),
        )
        return [best(job, seconds=0) for job in jobs]

    found = np.array([times(seed) for seed in range(3)])
    yield within("one fit, logistic, n = 1,000,000, from a start", 1.5, *found[:, [0, 2]])
    yield within("one fit, logistic, n = 1,000,000, no start", 4, *found[:, [1, 2]])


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
    yield within(f"import nljack, {name}", "about 1", (in_new_process("import nljack")[0], floor))
    code = "import nljack as j; d = j.datasets.load('duncan'); "
    code += "print(j.NonlinearModel(d.formula, d.data).fit().summary())"
    name = "cold start to the first summary, against the same"
    yield within(name, None, (in_new_process(code)[0], floor))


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


JOBS = (
    small_jackknives,
    bootstrap,
    large_jackknives,
    clusters_and_bounds,
    many_groups,
    coverage,
    single_fits,
    cold_start,
)


def main(only=()):
    print("| Job | nljack | Baseline | Ratio | Worst | Target |\n|---|---|---|---|---|---|")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for job in (job for job in JOBS if not only or job.__name__ in only):
            for name, ours, theirs, ratio, worst, target in job():
                times = " | ".join(
                    f"{1000 * t:,.1f} ms" if t < 1 else f"{t:,.2f} s" for t in (ours, theirs)
                )
                print(f"| {name} | {times} | {ratio} | {worst} | {target} |", flush=True)
    if not only and sys.platform == "linux":
        print(f"\nPeak memory, fit and exact jackknife, n = 1,000,000: {peak_memory():.0f} MB")
        print(f"Most memory allocated by a job on 240 groups: {grouped_memory():.0f} MB")


if __name__ == "__main__":
    main(sys.argv[1:])
