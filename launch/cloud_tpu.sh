#!/usr/bin/env bash
# Trains on every host of a Cloud TPU slice that already exists.
#   launch/cloud_tpu.sh TPU_NAME ZONE --corpus=CORPUS --out=MODEL [more flags]
# Paths are as the hosts see them, in a bucket or on a shared disk. After a pre-emption, the same
# command resumes from MODEL.checkpoint. The TPU images of Ubuntu 22.04 have Python 3.10, so a host
# without 3.11 or newer downloads one. This script has not run on a TPU.
set -euo pipefail
[ $# -ge 4 ] || { echo "usage: $0 TPU_NAME ZONE --corpus=CORPUS --out=MODEL [flags]" >&2; exit 2; }
name=$1 zone=$2
shift 2
archive=$(mktemp)
trap 'rm -f "$archive"' EXIT
git -C "$(dirname "$0")/.." archive --prefix=segjax/ HEAD >"$archive"
gcloud compute tpus tpu-vm scp "$archive" "$name:segjax.tar" --zone="$zone" --worker=all
gcloud compute tpus tpu-vm ssh "$name" --zone="$zone" --worker=all --command="
  set -e
  tar -xf segjax.tar
  SEGJAX_FETCH_PYTHON=1
  source segjax/launch/setup.sh tpu
  segjax train --coordinator=auto $(printf '%q ' "$@")"
