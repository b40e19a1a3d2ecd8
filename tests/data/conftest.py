import numpy as np
import pytest
import xarray as xr


@pytest.fixture
def save(tmp_path):
    """Write text or bytes exactly as given, and return the path."""

    def write(content, name="table.csv", encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write


@pytest.fixture
def small():
    """The Dataset that the small files of these tests hold."""
    return xr.Dataset(
        {
            "deaths": (("age", "year"), [[12.5, 11.0], [0.0, 14.0]]),
            "exposure": (("age", "year"), [[1500.25, 1400.0], [980.0, 12345.5]]),
        },
        {"age": [60, 61], "year": [2000, 2001], "age_width": ("age", np.ones(2))},
    )
