#!/usr/bin/env bash
# Builds the tarball and runs R CMD check --as-cran on it, in the folder given or a temporary one.
# The checks that need the network are left out. So is the PDF manual, unless MANUAL=true: it needs
# LaTeX with the inconsolata font.
set -euo pipefail
package=$(cd "$(dirname "$0")/.." && pwd)
cd "${1:-$(mktemp -d)}"

export _R_CHECK_CRAN_INCOMING_REMOTE_=false _R_CHECK_SYSTEM_CLOCK_=false
R CMD build "$package"
manual=$([[ ${MANUAL:-} == true ]] || echo --no-manual)
R CMD check --as-cran ${manual:+"$manual"} spillgmm_*.tar.gz
grep -q '^Status: OK' spillgmm.Rcheck/00check.log
