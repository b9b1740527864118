"""Filling Zarr arrays one region to a task, with a record of the regions that are done.

A region is one chunk. Its task writes the values and then a small marker, on the worker, so that whatever dies, a
marker means a whole region and a second run does only the rest.
"""

import json
import math
import posixpath
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import dask.array
import fsspec
import numpy as np
import xarray as xr
import zarr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias

from xens.core.blocks import only_block

Runner = Callable[[Any], object]  # computes a Dask collection, perhaps showing progress
PROGRESS = "xens-progress"


@dataclass(frozen=True)
class Ledger:
    """The markers of one job, in a folder of the store that is removed at the end."""

    url: str
    fingerprint: str

    def _folder(self) -> tuple[Any, str]:
        files, root = fsspec.url_to_fs(self.url)
        return files, posixpath.join(root, PROGRESS, self.fingerprint)

    def done(self) -> set[str]:
        files, folder = self._folder()
        files.invalidate_cache()
        return {posixpath.basename(path) for path in files.ls(folder, detail=False)} if files.exists(folder) else set()

    def mark(self, region: str, tally: int = 0) -> None:
        """The tally is part of the name, so a marker is whole as soon as it exists."""
        files, folder = self._folder()
        files.makedirs(folder, exist_ok=True)
        files.pipe_file(posixpath.join(folder, f"{region}={tally}"), b"")

    def tallies(self) -> dict[str, int]:
        return {name.partition("=")[0]: int(name.partition("=")[2]) for name in self.done() if "=" in name}

    def remove(self) -> None:
        files, folder = self._folder()
        if files.exists(posixpath.dirname(folder)):
            files.rm(posixpath.dirname(folder), recursive=True)


def array_with_shape(url: str, name: str, shape: tuple[int, ...]) -> Any:
    """A handle that may reach past the stored shape, so that new dates can be written before any reader sees them."""
    array = zarr.open_array(url, path=name, mode="r+")
    if array.shape == shape:
        return array
    return zarr.Array(zarr.AsyncArray(array.metadata.update_shape(shape), array.store_path))


@dataclass(frozen=True)
class _Group:
    """Variables that are split along the same dimensions, and so share regions."""

    ledger: Ledger
    label: str
    edges: dict[Any, list[int]]  # along each split dimension
    layouts: dict[str, tuple[tuple[Any, ...], tuple[int, ...]]]  # dimensions and stored shape
    origin: Mapping[Any, int]

    def __call__(self, region: np.ndarray, *blocks: np.ndarray) -> np.ndarray:
        blocks = tuple(map(only_block, blocks))
        position = np.unravel_index(region.item(), [len(edges) - 1 for edges in self.edges.values()] or [1])
        starts = {dim: edges[i] for (dim, edges), i in zip(self.edges.items(), position, strict=False)}
        for (name, (dims, shape)), block in zip(self.layouts.items(), blocks, strict=False):
            corner = [starts.get(dim, 0) + self.origin.get(dim, 0) for dim in dims]
            where = tuple(slice(start, start + size) for start, size in zip(corner, np.shape(block), strict=True))
            array_with_shape(self.ledger.url, name, shape)[where] = block
        tally = sum(int(np.sum(block)) for block in blocks[len(self.layouts) :])
        self.ledger.mark(f"{self.label}-{region.item()}", tally)
        return region


def _group_tasks(
    group: _Group, variables: list[xr.Variable], done: Mapping[str, int]
) -> tuple[Any, list[tuple[Any, ...]]]:
    counts = [len(edges) - 1 for edges in group.edges.values()]
    regions = dask.array.from_array(np.arange(math.prod(counts)).reshape(counts), chunks=1)
    arguments = [item for values in variables for item in (values.data, values.dims)]
    written = dask.array.blockwise(
        group,
        tuple(group.edges),
        regions,
        tuple(group.edges),
        *arguments,
        adjust_chunks=dict.fromkeys(group.edges, 1),
        align_arrays=False,
        meta=regions._meta,
        token="xens-write",
    )
    keys = [(written.name, *index) for n, index in enumerate(np.ndindex(*counts)) if f"{group.label}-{n}" not in done]
    return written, keys


def write_regions(
    data: xr.Dataset,
    ledger: Ledger,
    run: Runner,
    *,
    origin: Mapping[Any, int] | None = None,
    tallied: Mapping[Any, xr.Variable] | None = None,
) -> tuple[int, int]:
    """Write the regions that have no marker. `data` is chunked as the store is, and starts at `origin` in it.

    `tallied` holds, for some variables, a count to add up in the same pass. Returns that sum, and how many regions an
    earlier run had written.
    """
    origin, tallied, done = origin or {}, tallied or {}, ledger.tallies()
    split = {dim: np.cumsum([0, *sizes]).tolist() for dim, sizes in data.chunksizes.items() if len(sizes) > 1}
    members: dict[tuple[Any, ...], list[str]] = {}
    for name in sorted(data.data_vars, key=str):
        members.setdefault(tuple(dim for dim in sorted(split, key=str) if dim in data[name].dims), []).append(str(name))
    layers, keys = [], []
    for number, (dims, names) in enumerate(members.items()):
        layouts = {
            name: (data[name].dims, tuple(size + origin.get(dim, 0) for dim, size in data[name].sizes.items()))
            for name in names
        }
        group = _Group(ledger, str(number), {dim: split[dim] for dim in dims}, layouts, origin)
        variables = [data.variables[name] for name in names]
        variables += [
            tallied[name].chunk({d: data.chunksizes[d] for d in tallied[name].dims})
            for name in names
            if name in tallied
        ]
        written, left = _group_tasks(group, variables, done)
        layers.append(written)
        keys += left
    if keys:
        name = f"xens-regions-{dask.base.tokenize(json.dumps(keys))}"
        graph = HighLevelGraph.from_collections(
            name, {(name, i): Alias((name, i), key) for i, key in enumerate(keys)}, layers
        )
        run(dask.array.Array(graph, name, ((1,) * len(keys),), dtype=int).map_blocks(np.ravel, meta=np.empty(0, int)))
    return sum(ledger.tallies().values()), sum(name[0].isdigit() for name in done)
