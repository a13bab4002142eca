#!/usr/bin/env bash
# Installs the package with FLIBS naming libraries that do not exist, as on a Mac without gfortran,
# and runs a fit, which calls BLAS and LAPACK.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

mkdir "$work/library" "$work/source"
cp -r DESCRIPTION LICENSE NAMESPACE configure cleanup R src inst "$work/source"
printf '%s\n' "FLIBS = -L$work/absent -lno_gfortran -lno_quadmath" "CFLAGS = -O0" > "$work/Makevars"
R_MAKEVARS_USER="$work/Makevars" R CMD INSTALL --preclean --no-byte-compile -l "$work/library" \
  "$work/source" > "$work/log" 2>&1 || { cat "$work/log"; exit 1; }
grep 'FLIBS links... no' "$work/log"
R_LIBS="$work/library${R_LIBS:+:$R_LIBS}" Rscript -e '
  library(spillgmm)
  study <- spill_study(spill_example("villages"), ~treated, design_complete(~ward, ~district),
    space_lonlat(~lon, ~lat), draws = 199, seed = 1
  )
  fit <- spill_gmm(income ~ baseline, study, exposure_ring(c(6, 12, 18)))
  stopifnot(as.data.frame(fit)$statistic > 0)
'
echo "The package installs and runs without the Fortran libraries."
