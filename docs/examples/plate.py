"""A simulated dose-response plate: from the reader's export to an IC50 for each compound."""

import warnings

import numpy as np
import pandas as pd
from common import DATA, figure_folder, save_or_show, show

import nljack
from nljack import NonlinearModel

folder = figure_folder(__doc__)
# An inactive compound draws a warning. The table says the same, in its status.
warnings.simplefilter("ignore", nljack.IdentifiabilityWarning)

# Two rows for each compound; threefold dilutions across, and the vehicle in column 12.
compounds = dict(zip("ABCDEFGH", np.repeat(["c1", "c2", "c3", "c4"], 2), strict=True))
doses = dict(enumerate([*(10_000 / 3 ** np.arange(11)), 0], 1))
wide = pd.read_csv(DATA / "plate.csv", skiprows=3, index_col=0, na_values=["OVRFLW"])
wells = wide.reset_index(names="row").melt("row", var_name="column", value_name="signal")
wells["compound"] = wells["row"].map(compounds)
wells["nM"] = wells["column"].astype(int).map(doses)
wells.index = wells["row"] + wells["column"]  # so that notes name the wells

formula = "signal ~ hill(nM, bottom, top, ic50, slope)"
first = NonlinearModel(formula, wells).fit_by("compound")
show("All the wells", first.summary_frame()[["ic50", "se_ic50", "status", "note"]], 1)

# Both read far below the background: they got no cells.
fits = NonlinearModel(formula, wells.drop(["B9", "E11"])).fit_by("compound")
report = fits.summary_frame()[["ic50", "slope", "nobs", "status"]]
active = report.index[report["status"] == "converged"]
limits = {c: fits[c].conf_int(method="likelihood").loc["ic50"] for c in active}
report = report.loc[active].join(pd.DataFrame(limits).set_axis(["lower", "upper"]).T)
show("IC50 in nM, with 95% likelihood limits", report[["ic50", "lower", "upper", "slope"]], 2)
print("Inactive:", *(compound for compound in fits if compound not in active))

save_or_show({"plate": fits.plot_fit()}, folder)
