#!/usr/bin/env bash
# From a simulated GRIB archive to scenarios and a report, on the command line.
# Usage: from_grib.sh [FOLDER] [DATES]. The scores flatter the models, which are scored on their training dates.
set -euo pipefail
mkdir -p "${1:-from-grib}" && cd "${1:-from-grib}"
python -c 'import sys, xens; xens.tutorial.write_grib(".", n_dates=int(sys.argv[1]), n_days=1)' "${2:-60}"

xens inspect 'tigge/*.grib'

xens ingest 'tigge/*.grib' --variable mx2t6 --basins basins.geojson --daily max -o tmax.zarr
xens fit tmax.zarr --observed tmax.csv --label start --method egn -o tmax-model.zarr
xens apply tmax-model.zarr tmax.zarr -o tmax-scenarios.zarr

xens ingest 'tigge/*.grib' --variable tp --basins basins.geojson --daily sum -o tp.zarr
xens fit tp.zarr --observed gauges.csv --label start --method tobit -o model.zarr
xens apply model.zarr tp.zarr -o scenarios.zarr
xens verify scenarios.zarr --observed gauges.csv --label start --reference tp.zarr -o report.html
