"""The types of arrays. A formula that takes `Real` serves one host as well as many."""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Mask = NDArray[np.bool_]
Real = TypeVar("Real", float, Floats)
