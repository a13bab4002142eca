#!/usr/bin/env bash
# Runs the C core's tests under AddressSanitizer and UBSan, then every .Call entry point under
# gctorture(). Needs Linux and gcc. An argument picks other test files by a regular expression.
# With SANITIZE=thread it uses ThreadSanitizer instead, which is several times slower.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# These files reach nearly every line of src/ that the whole suite does, in a third of its time.
core='covariance|design|effect-(by|covariance)|engine|exposure.*|fit|gmm|invariance|mixture.*'
core+='|power|projection|properties|reach|read-pairs|response|robustness|space|utils-core'
files=${1:-"^($core)\$"}

sanitizers="-fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all"
runtime=libasan.so
if [[ ${SANITIZE:-} == thread ]]; then
  sanitizers=-fsanitize=thread
  runtime=libtsan.so
fi
cat > "$work/Makevars" <<MAKEVARS
CC = gcc
CFLAGS = -g -O1 -fno-omit-frame-pointer $sanitizers
LDFLAGS = $sanitizers
MAKEVARS
# A copy, so that another run can build in src/ and rewrite the tests' snapshots meanwhile.
mkdir "$work/library" "$work/source"
cp -r DESCRIPTION LICENSE NAMESPACE configure cleanup R src inst tests "$work/source"
R_MAKEVARS_USER="$work/Makevars" MAKEFLAGS=-j2 \
  R CMD INSTALL --preclean --no-test-load -l "$work/library" "$work/source" > "$work/log" 2>&1 ||
  { cat "$work/log"; exit 1; }

# R itself is not built with the sanitizer, so its runtime is loaded first. R keeps memory until it
# exits, which would count as leaks; the core allocates only through R.
export R_LIBS="$work/library${R_LIBS:+:$R_LIBS}" NOT_CRAN=true OPENBLAS_NUM_THREADS=1
export ASAN_OPTIONS=detect_leaks=0:malloc_context_size=0 UBSAN_OPTIONS=print_stacktrace=1
# GDAL, which sf loads, takes two locks of its own in either order. The core has no locks.
echo "deadlock:libgdal.so" > "$work/suppressions"
export TSAN_OPTIONS=halt_on_error=1:suppressions="$work/suppressions"
preload="$(gcc -print-file-name=$runtime) $(g++ -print-file-name=libstdc++.so)"
# R's front end is a shell script, which does not survive ThreadSanitizer's runtime.
# That runtime also needs fixed addresses.
sanitized() {
  R CMD env ${SANITIZE:+setarch -R} env LD_PRELOAD="$preload" \
    "$(R RHOME)/bin/exec/R" --no-echo --no-restore "$@"
}
cat > "$work/tests.R" <<'TESTS'
  options(cli.progress_show_after = Inf)
  invisible(testthat::test_dir("tests/testthat", filter = commandArgs(TRUE), package = "spillgmm",
    load_package = "installed", reporter = "summary"
  ))
TESTS
(cd "$work/source" && sanitized --file="$work/tests.R" --args "$files")
sanitized --file=tools/torture.R
echo "The sanitizers and gctorture() found nothing."
