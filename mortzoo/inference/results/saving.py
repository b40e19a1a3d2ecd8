"""A fit as one NetCDF file. docs/saved-fits.md describes the format, which later releases must go on reading."""

import hashlib
import json
import os
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from mortzoo._files import write_atomically
from mortzoo.inference.results.specification import encode

FORMAT_VERSION = 1
# HDF5 ignores bytes after its end, and a checksum there finds damage before any parser meets it.
SEAL = b"\nmortzoo-sha256:"


def save(fit: Any, path: str | os.PathLike[str]) -> None:
    content = bytes(xr.DataTree.from_dict(_nodes(fit, "")).to_netcdf(engine="h5netcdf"))
    write_atomically(path, content + SEAL + hashlib.sha256(content).hexdigest().encode())


def _nodes(fit: Any, prefix: str) -> dict[str, xr.Dataset]:
    attributes = {
        "model": encode(fit.model),
        "priors": encode(dict(fit.priors)),
        "method": fit.method,
        "seed": fit.seed,
        "settings": fit.settings,
        "versions": fit.versions,
        "diagnostics": asdict(fit.diagnostics),
    }
    header = {"mortzoo_format": FORMAT_VERSION} | {
        key: json.dumps(value) for key, value in attributes.items()
    }
    nodes = {prefix or "/": xr.Dataset(attrs=header)}
    groups = fit._groups | {"data": fit.data}
    if isinstance(fit.reference, type(fit)):
        nodes |= _nodes(fit.reference, f"{prefix}/reference_fit")
    elif isinstance(fit.reference, xr.DataArray):
        groups["reference_rate"] = fit.reference.to_dataset(name="rate")
    elif fit.reference is not None:
        groups["reference_data"] = fit.reference
    return nodes | {f"{prefix}/{name}": _storable(group) for name, group in groups.items()}


def _storable(group: xr.Dataset) -> xr.Dataset:
    """A copy without the attributes and encodings that NetCDF cannot hold or would act on."""
    plain = group.drop_encoding().drop_attrs()
    kept = {key: value for key, value in group.attrs.items() if type(value) in (str, int, float)}
    text = {
        name: (c.dims, np.array(c.values.tolist(), str))
        for name, c in plain.coords.items()
        if c.dtype.kind in "OT"
    }
    return plain.assign_coords(text).assign_attrs(kept)
