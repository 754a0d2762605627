"""statsmodels' result of a prediction, with a short repr. Imported on first use."""

from typing import Self

from nljack._plain.pickles import State, stored
from nljack._statsmodels import borrow, borrowed_state, from_borrowed_state

_PredictionResults = borrow("regression.linear_model", "PredictionResults")


@stored("prediction")
class PredictionResults(_PredictionResults):  # type: ignore[misc,valid-type]
    """A curve with its bands; see statsmodels' class of the same name."""

    def _state(self) -> State:
        return borrowed_state(self)

    @classmethod
    def _from_state(cls, state: State) -> Self:
        return from_borrowed_state(cls, state)

    def __repr__(self) -> str:
        return f"<PredictionResults for {len(self.row_labels):,} rows: call .summary_frame()>"
