"""What the examples share: their two flags, a simulated ensemble, and saving tables and figures."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr


def arguments(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--small", action="store_true", help="a quick run, too small to conclude from")
    parser.add_argument("--output", "-o", type=Path, default=Path("."), help="the folder for tables and figures")
    parsed = parser.parse_args()
    parsed.output.mkdir(parents=True, exist_ok=True)
    print(description)
    return parsed


def save_table(table: pd.DataFrame, path: Path, digits: int = 3) -> None:
    """Print the table, and save it as Markdown."""
    cells = table.reset_index().map(lambda cell: f"{cell:.{digits}f}" if isinstance(cell, float) else str(cell))
    rows = [list(map(str, cells.columns)), ["---"] * cells.shape[1], *cells.replace("nan", "–").to_numpy().tolist()]
    path.write_text("".join(f"| {' | '.join(row)} |\n" for row in rows), "utf-8")
    print(f"\n{path.stem}\n{table.round(digits).to_string()}")


def panels(rows: int, columns: int) -> np.ndarray:
    return plt.subplots(rows, columns, figsize=(5.2 * columns, 3.5 * rows), layout="constrained", squeeze=False)[
        1
    ].ravel()


def save_figure(path: Path) -> None:
    plt.savefig(path, dpi=90)
    plt.close()


def standardised_ensemble(
    times: pd.DatetimeIndex, errors: dict[int, float], members: int, spread: float, seed: int
) -> tuple[xr.DataArray, xr.DataArray]:
    """Simulated members and truth of unit variance. `errors` maps leads in days to the forecast's standard error,
    and the members' `spread` is a share of it."""
    random = np.random.default_rng(seed)
    error = np.minimum(np.array(list(errors.values())) * np.exp(0.15 * random.normal(size=(len(times), 1))), 0.98)
    signal = np.sqrt(1 - error**2) * random.normal(size=error.shape)
    truth = signal + error * random.normal(size=error.shape)
    ensemble = signal[..., None] + spread * error[..., None] * random.normal(size=(*error.shape, members))
    coords = {"time": times, "lead": pd.to_timedelta(list(errors), unit="D")}
    return xr.DataArray(ensemble, coords, ("time", "lead", "member")), xr.DataArray(truth, coords, ("time", "lead"))


def summer(times: xr.DataArray) -> xr.DataArray:
    """1 in mid-July and −1 in mid-January."""
    return -np.cos(2 * np.pi * (times.dt.dayofyear - 15) / 365.25)
