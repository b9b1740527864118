"""Opening NetCDF files and Zarr stores, and telling a finished store from one that is still being written."""

import warnings
from typing import Any

import xarray as xr

from xens.core.chunks import coarsened
from xens.core.errors import XensError
from xens.core.roles import find_role

UNFINISHED = "xens_unfinished"  # on the store and on each variable, holding the fingerprint of the job
_CHUNK_BYTES = 2**25


def check_finished(data: Any, where: str = "This data") -> None:
    if UNFINISHED in getattr(data, "attrs", ()):
        raise XensError(f"{where} is an unfinished store, with parts missing. Run the command that began it again.")


def is_netcdf_name(path: str) -> bool:
    return path.lower().endswith((".nc", ".nc4", ".netcdf", ".cdf"))


def _in_chunks(data: xr.Dataset) -> xr.Dataset:
    """Split along the outer dimensions of the largest variable, which a NetCDF file stores contiguously."""
    largest = max(data.data_vars.values(), key=lambda values: values.size, default=xr.DataArray())
    chunks, size = {}, largest.nbytes
    for dim in [dim for dim in largest.dims if dim not in (find_role(data, "member"), find_role(data, "source"))]:
        size //= max(largest.sizes[dim], 1)
        chunks[dim] = max(_CHUNK_BYTES // max(size, 1), 1)
        size *= min(chunks[dim], largest.sizes[dim])
    return data.chunk(chunks)


def open_data(path: str) -> xr.Dataset:
    """A finished Zarr store, at a path or an fsspec URL, or a NetCDF file, lazily."""
    import fsspec

    try:
        files, inner = fsspec.url_to_fs(path)
    except (ImportError, ValueError) as error:
        raise XensError(f"{path} cannot be reached: {error}") from None
    if not files.exists(inner):
        raise XensError(f"{path} does not exist.")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", "Failed to open Zarr store with consolidated|Object at .* is not recognized"
            )
            if files.isdir(inner):
                data = xr.open_zarr(path, decode_timedelta=True)
                data = coarsened(data, find_role(data, "time"))
            else:
                local = inner if "file" in files.protocol else fsspec.open_local(f"simplecache::{path}")
                # HDF5 corrupts its text variables when one of several handles on a file closes, so hold none.
                with xr.open_dataset(local, engine="netcdf4", decode_timedelta=True, autoclose=True) as opened:
                    data = _in_chunks(opened)
    except XensError:
        raise
    except (OSError, ValueError, KeyError) as error:
        raise XensError(
            f"{path} cannot be read as NetCDF or Zarr ({error}). For GRIB, run `xens ingest` first."
        ) from None
    check_finished(data, path)
    return data
