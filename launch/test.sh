#!/usr/bin/env bash
# Sets everything up, then runs the tests. Arguments go to pytest.
# The tests on real speech run if SEGJAX_TEST_DATA names a folder of corpora: see docs/results.md.
set -euo pipefail
source "$(dirname "$0")/setup.sh" test
cd "$root"
JAX_PLATFORMS=cpu exec pytest --quiet --numprocesses=auto --maxprocesses=8 --dist=worksteal -ra "$@"
