"""Arrays that are computed when first read, so that a fit stays small until it is asked for more."""

from collections.abc import Callable, Hashable, Sequence
from functools import cache

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing


class _Deferred(BackendArray):
    def __init__(self, compute: Callable[[], np.ndarray], shape: tuple[int, ...]) -> None:
        self.shape, self.dtype = shape, np.dtype(float)
        self._whole = cache(lambda: np.asarray(compute(), dtype=float).reshape(shape))

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, lambda plain: self._whole()[plain])

    def __deepcopy__(self, memo: dict) -> "_Deferred":
        return self

    def __reduce__(self) -> tuple:
        return _Deferred, (self._whole().copy, self.shape)


def deferred(
    dims: Sequence[Hashable], shape: tuple[int, ...], compute: Callable[[], np.ndarray]
) -> xr.Variable:
    return xr.Variable(
        dims, indexing.MemoryCachedArray(indexing.LazilyIndexedArray(_Deferred(compute, shape)))
    )
