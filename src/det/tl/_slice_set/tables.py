"""Tables in the form that `uns` can hold."""

import pandas as pd


def storable_table(table: pd.DataFrame) -> pd.DataFrame:
    """With text as plain objects, which every version of anndata writes."""
    return table.astype({name: object for name in table if not pd.api.types.is_numeric_dtype(table[name])})
