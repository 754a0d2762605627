"""statsmodels' result of a prediction, with a short repr. Imported on first use."""

from nljack._statsmodels import borrow

_PredictionResults = borrow("regression.linear_model", "PredictionResults")


class PredictionResults(_PredictionResults):  # type: ignore[misc,valid-type]
    """A curve with its bands; see statsmodels' class of the same name."""

    def __repr__(self) -> str:
        return f"<PredictionResults for {len(self.row_labels):,} rows: call .summary_frame()>"
