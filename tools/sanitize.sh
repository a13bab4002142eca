#!/usr/bin/env bash
# Runs the tests under AddressSanitizer and UBSan, then every .Call entry point under gctorture().
# Needs Linux and gcc. An argument picks test files by a regular expression.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

sanitizers="-fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all"
cat > "$work/Makevars" <<MAKEVARS
CC = gcc
CFLAGS = -g -O1 -fno-omit-frame-pointer $sanitizers
LDFLAGS = $sanitizers
MAKEVARS
# A copy, so that another build can use src/ meanwhile.
mkdir "$work/library" "$work/source"
cp -r DESCRIPTION LICENSE NAMESPACE R src inst "$work/source"
R_MAKEVARS_USER="$work/Makevars" MAKEFLAGS=-j2 \
  R CMD INSTALL --preclean --no-test-load -l "$work/library" "$work/source" > "$work/log" 2>&1 ||
  { cat "$work/log"; exit 1; }

# R itself is not built with the sanitizer, so its runtime is loaded first. R keeps memory until it
# exits, which would count as leaks; the core allocates only through R.
export R_LIBS="$work/library${R_LIBS:+:$R_LIBS}" NOT_CRAN=true OPENBLAS_NUM_THREADS=1
export ASAN_OPTIONS=detect_leaks=0:malloc_context_size=0 UBSAN_OPTIONS=print_stacktrace=1
preload="$(gcc -print-file-name=libasan.so) $(g++ -print-file-name=libstdc++.so)"
LD_PRELOAD="$preload" Rscript -e '
  options(cli.progress_show_after = Inf)
  invisible(testthat::test_dir("tests/testthat", filter = commandArgs(TRUE), package = "spillgmm",
    load_package = "installed", reporter = "summary"
  ))
' "${1:-.}"
LD_PRELOAD="$preload" Rscript tools/torture.R
echo "The sanitizers and gctorture() found nothing."
