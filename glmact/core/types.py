"""Type aliases shared by the package."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

FloatArray: TypeAlias = NDArray[np.floating[Any]]
IntArray: TypeAlias = NDArray[np.integer[Any]]
BoolArray: TypeAlias = NDArray[np.bool_]
#: A dense array or a scipy.sparse array.
Matrix: TypeAlias = Any
#: A pandas or Polars frame, or a mapping from names to columns.
Data: TypeAlias = Any
#: The name of a column, or one value for each row of the data.
Column: TypeAlias = str | ArrayLike
