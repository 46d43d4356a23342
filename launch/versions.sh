#!/usr/bin/env bash
# Runs the tests with the newest Python and libraries, or the lowest that pyproject.toml allows.
# usage: launch/versions.sh newest|lowest [PYTEST ARGUMENTS]
#   micromamba fetches the Python from conda-forge. Everything goes into a temporary folder.
set -euo pipefail
case "${1:-}" in newest | lowest) ;; *) echo "usage: $0 newest|lowest" >&2; exit 2 ;; esac
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
python=python pins=()
if [ "$1" = lowest ]; then
  python=python=$(sed -n 's/^requires-python = ">=\(.*\)"/\1/p' pyproject.toml)
  read -ra pins <<<"$(sed -nE 's/^    "([^"]+)>=([0-9.]+)",.*/\1==\2/p' pyproject.toml | xargs)"
fi
micromamba create --quiet --yes --prefix "$scratch/python" --channel conda-forge "$python" pip
"$scratch/python/bin/python" -m venv "$scratch/venv"
"$scratch/venv/bin/pip" install --quiet --editable ".[test]" "${pins[@]}"
"$scratch/venv/bin/python" --version
"$scratch/venv/bin/pip" freeze --exclude-editable | xargs
SEGJAX_VENV=$scratch/venv launch/test.sh "${@:2}"
