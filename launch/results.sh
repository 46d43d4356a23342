#!/usr/bin/env bash
# Makes results/NAME from configs/NAME.cfg, for the names given or for all.
# usage: launch/results.sh DATA_DIR [NAME ...]     docs/results.md says what DATA_DIR holds.
set -euo pipefail
[ -d "${1:-}" ] || { echo "usage: $0 DATA_DIR [NAME ...]" >&2; exit 2; }
data=$(cd "$1" && pwd)
shift
source "$(dirname "$0")/setup.sh" ""
cd "$root"
[ $# -gt 0 ] || set -- $(basename -s .cfg configs/*.cfg)
for name in "$@"; do
  corpus=$(sed -n 's/^# corpus: //p' "configs/$name.cfg")
  if [ ! -d "$data/$corpus" ]; then
    echo "$name: skipped, as there is no $data/$corpus" >&2
    continue
  fi
  segjax run --flagfile="configs/$name.cfg" --corpus="$data/$corpus" \
    --data_dirs="configs,$data,$data/noise,$data/$corpus" --out="results/$name" --overwrite
done
