"""Score every method on every real file of the reference data, and write the table of the docs.

Run it as `python -m ci.skill`. It needs the folder that XENS_REFERENCE_DATA names.
"""

import warnings

import xarray as xr

import xens
from tests.support import ROOT, TRAIN_BEFORE, real_split

TEMPERATURE = {
    "EGN": ("egn", {}),
    "EGN, recalibrated": ("egn", {"recalibrate": True}),
    "EMOS, normal": ("emos", {}),
    "BMA, normal": ("bma", {}),
}
RAIN = {
    "Tobit": ("tobit", {}),
    "Tobit, recalibrated": ("tobit", {"recalibrate": True}),
    "ELR": ("elr", {}),
    "DMB": ("dmb", {}),
    "EMOS, censored logistic": ("emos", {"family": "censored_logistic"}),
    "EMOS, censored GEV": ("emos", {"family": "censored_gev"}),
    "EMOS, censored gamma": ("emos", {"family": "censored_gamma"}),
    "BMA, gamma0": ("bma", {"family": "gamma0"}),
}
DRESSING = {"Dressing, weighted": ("bmm", {}), "Dressing, unweighted": ("bmm", {"weighted": False})}
AUTO, UNAIDED = "`fit_auto`", "`fit_auto`, no `observed=`"


def scores(file: str) -> dict[str, float]:
    train, test = real_split(file)
    if file.startswith(("magdeburg", "frankfurt")):
        train, test = (part.ens.split_source({"HRES": ["HRES"]}) for part in (train, test))
    pool = "station" if file.startswith("uwme") else None
    if pool:
        train, test = (part.ens.split_source("member") for part in (train, test))
    if file.startswith("magdeburg"):
        train, test = (part.isel(lead=[0]) for part in (train, test))
    record = xr.concat([train.observed, test.observed], "time")
    found = {"Raw": test.ens.crps("observed")}
    for label, (method, options) in {
        **(RAIN if "precip" in file else TEMPERATURE | DRESSING),
        AUTO: ("auto", {}),
    }.items():
        model = train.ens.fit(method, pool=pool, **options)
        found[label] = test.ens.predict(model, observed=record).ens.crps(test.observed)
    with warnings.catch_warnings(action="ignore"):
        found[UNAIDED] = test.ens.predict(model).ens.crps(test.observed)
    shared = sum(found.values()).notnull()
    return {label: crps.where(shared).mean().item() for label, crps in found.items()}


def main() -> None:
    found = {file: scores(file) for file in sorted(TRAIN_BEFORE, key=lambda file: "precip" in file)}
    names = [
        file.split("_")[0].upper() if file[:4] in ("knmi", "uwme") else file.split("_")[0].title() for file in found
    ]
    units = [f"{name} ({'mm' if 'precip' in file else '°C'})" for name, file in zip(names, found, strict=True)]
    rows = [["Method", *units], ["---"] * (len(found) + 1)]
    for label in ["Raw", *TEMPERATURE, *DRESSING, *RAIN, UNAIDED, AUTO]:
        cells = [f"{column[label]:.3f}" if label in column else "" for column in found.values()]
        best = [f"{min(column.values()):.3f}" for column in found.values()]
        rows.append([label, *(f"**{cell}**" if cell == top else cell for cell, top in zip(cells, best, strict=True))])
    text = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    (ROOT / "docs" / "results" / "skill.md").write_text(text, "utf-8")
    print(f"xens {xens.__version__}\n{text}")


if __name__ == "__main__":
    main()
