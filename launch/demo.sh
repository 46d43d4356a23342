#!/usr/bin/env bash
# Sets everything up, then compares the models on synthetic speech. Arguments go to `segjax demo`.
set -euo pipefail
source "$(dirname "$0")/setup.sh" ""
exec segjax demo "$@"
