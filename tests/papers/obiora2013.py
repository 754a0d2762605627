"""Obiora-Ilouno and Mbegbu (2013): Gauss-Newton and the delete-d jackknife."""

import itertools

import numpy as np
from registry import computes, fitted

from nljack import NonlinearModel, datasets

PATIENTS = datasets.load("patients").data
APPENDIX_START = [56.66, -0.03797]


@computes("obiora2013", "table2")
def table2():
    def trace(start):
        return fitted("patients", start_params=start, method="gauss-newton").history.iloc[:4]

    line = NonlinearModel("log(y) ~ a + b*x", PATIENTS).fit().params
    from_line = trace([np.exp(line["a"]), line["b"]])
    return {
        "sse": from_line["ssr"],
        "trace_from_log_linear_start": from_line,
        "trace_from_appendix_start": trace(APPENDIX_START),
        "trace_from_textbook_start": trace([56.6646, -0.03797]),
    }


def listing(jack):
    """Return rows of [theta0, theta1, SSE]."""
    return np.column_stack([jack.replicates, jack.replicate_ssr])


def held_out_mse(jack):
    rows = jack.replicates.index.to_frame().to_numpy()
    theta0, theta1 = jack.replicates.to_numpy().T[:, :, None]
    x, y = PATIENTS.x.to_numpy()[rows], PATIENTS.y.to_numpy()[rows]
    return np.mean((y - theta0 * np.exp(theta1 * x)) ** 2)


@computes("obiora2013", "table3")
def table3():
    res = fitted("patients")
    jacks = [res.jackknife(d=d) for d in range(1, 12)]
    means = np.array([[*res.params, res.ssr], *(listing(jack).mean(axis=0) for jack in jacks)])
    theta0, theta1, sse = means.T
    return {
        "theta0": theta0,
        "theta1": theta1,
        "sse": sse,
        "theta0_d10": theta0[10],
        "theta1_d10": theta1[10],
        "theta1_d11": theta1[11],
        "sse_per_df": sse / (res.df_resid - np.arange(12)),
        "full_data_sse_at_mean": [
            np.square(PATIENTS.y - res.model.predict(mean)).sum() for mean in means[:, :2]
        ],
        "held_out_mse_d1_to_11": [held_out_mse(jack) for jack in jacks],
        "se_d1_to_11": [jack.bse for jack in jacks],
    }


def stopped_early(subsets):
    """Return the listing by the authors' rule: stop once the SSE changes by at most 1e-5."""
    options = {"start_params": APPENDIX_START, "method": "gauss-newton", "tol": 1e-5}
    fits = [fitted("patients", PATIENTS.drop(list(rows)), **options) for rows in subsets]
    return np.array([[*res.params, res.ssr] for res in fits])


@computes("obiora2013", "appendix")
def appendix():
    res = fitted("patients")
    one, five = listing(res.jackknife()), listing(res.jackknife(d=5))
    early = stopped_early(itertools.combinations(range(15), 1))
    subsets = list(itertools.combinations(range(15), 5))
    return {
        "delete1_rows": one,
        "delete1_mean": one.mean(axis=0),
        "delete5_mean": five.mean(axis=0),
        "delete5_rows_1_10": five[:10],
        "delete5_rows_2980_2989": five[2979:2989],
        "delete5_rows_2994_3003": five[2993:],
        "delete1_rows_sse_tol_1e-5": early,
        "delete1_mean_sse_tol_1e-5": early.mean(axis=0),
        "delete5_rows_2980_2989_sse_tol_1e-5": stopped_early(subsets[2979:2989]),
        "delete5_rows_2994_3003_sse_tol_1e-5": stopped_early(subsets[2993:]),
    }
