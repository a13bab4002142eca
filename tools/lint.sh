#!/usr/bin/env bash
# lintr on all R code, clang-format and clang-tidy on the C, and both compilers with warnings as
# errors, as C17 and C23. Also the floors of R/. The package must be installed.
set -euo pipefail
cd "$(dirname "$0")/.."

clang-format --dry-run --Werror src/*.[ch] tools/platforms/*.c

include=(-isystem "$(Rscript -e 'cat(R.home("include"))')")
warnings=(-Wall -Wextra -pedantic -Wshadow -Wconversion -Wstrict-prototypes -Werror)
for compiler in gcc clang; do
  for flags in "-std=gnu17 -O2" "-std=gnu2x"; do
    # shellcheck disable=SC2086
    printf '%s\n' src/*.c |
      xargs -P 2 -n 1 "$compiler" $flags "${warnings[@]}" "${include[@]}" -c -o /dev/null
  done
done
printf '%s\n' src/*.c | xargs -P 2 -I {} clang-tidy --quiet {} -- "${include[@]}" 2>&1 |
  { grep -v 'warnings\? generated' || true; }

Rscript tools/check-floors.R
Rscript tools/lint.R
echo "Lint is clean."
