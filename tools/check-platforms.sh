#!/usr/bin/env bash
# Runs the C core without R as other platforms build it, and compares its results with those here.
# On Debian it needs: clang gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user
# gcc-mingw-w64-x86-64-posix wine wine64. It shows that results agree, and nothing about speed.
# tools/platforms/ stands in for R and for its BLAS and LAPACK.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mapfile -t sources < <(printf '%s\n' src/*.c tools/platforms/*.c | grep -v 'src/\(ffi\|init\|blas\)')

build() { "${@:2}" -O2 -pthread -Wall -Werror -Isrc "${sources[@]}" -lm -o "$work/$1"; }

# Runs a build on one thread and on two, which must agree exactly, and against the reference.
compare() {
  local name=$1 simd=$2
  "${@:3}" 1 "$simd" 2> "$work/log" | tr -d '\r' > "$work/one" || { cat "$work/log"; exit 1; }
  "${@:3}" 2 "$simd" 2> "$work/log" | tr -d '\r' > "$work/two" || { cat "$work/log"; exit 1; }
  cmp "$work/one" "$work/two"
  paste "$work/reference" "$work/two" | awk -v name="$name ($(tail -n 1 "$work/log" | tr -d '\r'))" '
    function abs(x) { return x < 0 ? -x : x }
    NF != 6 || $3 $6 ~ /nan|inf/ || abs($3 - $6) > $2 * (1 + abs($3)) { print name, $0; failed = 1 }
    END { if (failed || NR == 0) exit 1; print name ": all " NR " results agree" }'
}

build here gcc
"$work/here" 1 1 > "$work/reference" 2> /dev/null
compare "gcc" 0 "$work/here"
build clang clang
compare "clang" 1 "$work/clang"
build threads gcc -g -fsanitize=thread
compare "ThreadSanitizer" 1 setarch -R "$work/threads"
build arm-gcc aarch64-linux-gnu-gcc -static
compare "arm64, gcc" 1 qemu-aarch64 "$work/arm-gcc"
build arm-clang clang --target=aarch64-linux-gnu -static
compare "arm64, clang" 1 qemu-aarch64 "$work/arm-clang"

export WINEPREFIX="$work/wine" WINEDEBUG=-all
build windows.exe x86_64-w64-mingw32-gcc-posix -static
compare "Windows" 1 wine "$work/windows.exe"
wineserver -w
# The real calls cannot be linked without R for Windows, but they must compile.
x86_64-w64-mingw32-gcc-posix -Wall -Werror -isystem "$(Rscript -e 'cat(R.home("include"))')" \
  -c src/blas.c -o "$work/blas.o"
# Debian's MinGW avoids aligned moves by a patch of its own. So the guard in kernels.c is tried on
# what gcc makes for Linux, where it does use them.
gcc -O2 -D_WIN32 -c src/kernels.c -o "$work/guarded.o"
if objdump -d "$work/guarded.o" | grep -E 'vmov(ap[sd]|dqa|nt)'; then exit 1; fi
echo "No aligned AVX move is left in the kernels for Windows."
