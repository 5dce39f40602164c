"""The values that a random amount took in the runs."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from flowgraph.display.grids import PICTURES, csv_table, format_of
from flowgraph.errors import UsageError
from flowgraph.files import write_whole

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SAMPLE_FORMATS = ("csv", *PICTURES)


@dataclass(frozen=True, repr=False, eq=False)
class AmountSample:
    """The `values` of an `amount`, one from each run. `marks` are the quantiles and limits that were asked about."""

    amount: str
    values: np.ndarray
    marks: Mapping[str, float] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<sample of {self.amount} from {len(self.values):,} runs>"

    def figure(self) -> "Figure":
        """Return the histogram, as a Matplotlib figure."""
        return _figure([self])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the values as CSV, or the histogram as a picture. The file's suffix says which."""
        write_whole(path, rendered([self], format_of(path, SAMPLE_FORMATS)))


def rendered(samples: Sequence[AmountSample], format: str) -> str | bytes:
    """Return the content of a file with a column or a histogram for each amount."""
    joined: dict[bytes, AmountSample] = {}  # by the values, since one text may stand for amounts at other arguments
    for sample in samples:
        first = joined.get(key := sample.values.tobytes(), sample)
        joined[key] = AmountSample(first.amount, first.values, {**first.marks, **sample.marks})
    if format in PICTURES:
        from flowgraph.display.plot import picture

        return picture(_figure(list(joined.values())), format)
    if len(joined) > 1:  # a row would pass for one run
        raise UsageError("a table takes the values of one amount, since each has its own runs")
    (sample,) = joined.values()
    return csv_table([[sample.amount], *([value] for value in sample.values.tolist())])


def _figure(samples: Sequence[AmountSample]) -> "Figure":
    from flowgraph.display.runs import histograms

    return histograms([(sample.amount, sample.values, sample.marks) for sample in samples])
