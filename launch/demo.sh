#!/usr/bin/env bash
# Sets everything up, then aligns a sentence and compares the models. Arguments go to `segjax demo`.
set -euo pipefail
source "$(dirname "$0")/setup.sh" ""
exec segjax demo "$@"
