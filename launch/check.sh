#!/usr/bin/env bash
# Runs `segjax check` on results/NAME, for the names given or for all, and lists those that fail.
# usage: launch/check.sh DATA_DIR [NAME ...]     docs/results.md says what DATA_DIR holds.
#   Studies share the models that they have in common. CHECKPOINTS=DIR keeps those, to resume.
set -euo pipefail
[ -d "${1:-}" ] || { echo "usage: $0 DATA_DIR [NAME ...]" >&2; exit 2; }
data=$(cd "$1" && pwd)
shift
source "$(dirname "$0")/setup.sh" ""
scratch=$(mktemp -d)
trap 'rm -r "$scratch"' EXIT
kept=$(mkdir -p "${CHECKPOINTS:-$scratch}" && cd "${CHECKPOINTS:-$scratch}" && pwd)
cd "$root"
[ $# -gt 0 ] || set -- $(basename -a results/*)
failed=
for name in "$@"; do
  corpus=mini-librispeech # of the one result that launch/librispeech.sh makes
  [ "$name" = librispeech ] || corpus=$(sed -n 's/^# corpus: //p' "configs/$name.cfg")
  if [ ! -d "$data/$corpus" ]; then
    echo "$name: there is no $data/$corpus" >&2
    failed="$failed $name"
  elif ! segjax check "results/$name" --corpus="$data/$corpus" --checkpoints="$kept" --quiet \
    --data_dirs="configs,$data,$data/noise,$data/$corpus"; then
    failed="$failed $name"
  fi
done
[ -z "$failed" ] || { echo "not reproduced:$failed" >&2; exit 1; }
