"""Groups and sorts a table of 200,000 rows."""

import numpy  # type: ignore[import-not-found, unused-ignore]
import pandas  # type: ignore[import-untyped, import-not-found, unused-ignore]

ROWS = 200_000
values = numpy.arange(ROWS) * 7919 % 10007
table = pandas.DataFrame({"key": (values % 500).astype(str), "value": values})
totals = table.groupby("key")["value"].sum().sort_values()
assert totals.sum() == values.sum()
