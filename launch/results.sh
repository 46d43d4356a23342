#!/usr/bin/env bash
# Makes or checks results/NAME, for the names given or for all, and lists those that fail.
# usage: launch/results.sh run|check DATA_DIR [NAME ...] [--FLAG ...]
#   docs/results.md says what DATA_DIR holds. Flags, such as --seed=1, go to segjax.
#   Studies share the models that they have in common. CHECKPOINTS=DIR keeps those, to resume.
set -euo pipefail
[[ ${1:-} =~ ^(run|check)$ && -d ${2:-} ]] || { sed -n 's/^# usage/usage/p' "$0" >&2; exit 2; }
command=$1 data=$(cd "$2" && pwd) names=() flags=() failed=
for argument in "${@:3}"; do
  if [[ $argument = -* ]]; then flags+=("$argument"); else names+=("$argument"); fi
done
source "$(dirname "$0")/setup.sh" ""
scratch=$(mktemp -d)
trap 'rm -r "$scratch"' EXIT
kept=$(mkdir -p "${CHECKPOINTS:-$scratch}" && cd "${CHECKPOINTS:-$scratch}" && pwd)
cd "$root"
for name in ${names[*]:-$(basename -a results/*)}; do
  corpus=$data/$(sed -n 's/^# corpus: //p' "configs/$name.cfg")
  what=("results/$name")
  [ "$command" = check ] || what=(--flagfile="configs/$name.cfg" --out="results/$name" --overwrite)
  segjax "$command" "${what[@]}" --corpus="$corpus" --data_dirs="$data,$data/noise" \
    --checkpoints="$kept" --quiet ${flags[@]+"${flags[@]}"} || failed="$failed $name"
done
[ -z "$failed" ] || { echo "failed:$failed" >&2; exit 1; }
