#!/usr/bin/env bash
# Builds tfc_inference/viewer/static, or the folder $1. It needs Node and Python, and installs its
# tools into this folder. The same sources give the same bytes on any machine.
set -euo pipefail
output=$(realpath -m "${1:-$(dirname "$0")/../tfc_inference/viewer/static}")
cd "$(dirname "$0")"
native=../tfc_inference/native
zig_version=0.14.1
tools=build/zig-$zig_version

[ -d node_modules ] || npm ci --no-audit --no-fund --loglevel error
[ -d "$tools" ] || python3 -m pip install --quiet --no-compile --target "$tools" "ziglang==$zig_version"

mkdir -p "$output"
"$tools/ziglang/zig" build-exe -target wasm32-freestanding -O ReleaseSmall -fno-entry -rdynamic \
  -mcpu mvp+simd128+bulk_memory+nontrapping_fptoint+sign_ext -fno-compiler-rt \
  --cache-dir build/cache --global-cache-dir build/cache -femit-bin=build/tfci.wasm \
  -I wasm/include -I "$native" wasm/runtime.zig \
  -cflags -O3 -Wall -Werror -- wasm/exports.c $(LC_ALL=C ls "$native"/*.c | grep -v /python_)
install -m 644 build/tfci.wasm src/viewer/index.html "$output"
node_modules/.bin/esbuild --bundle --minify --line-limit=200 --target=es2022 --log-level=warning \
  --outdir="$output" tfci=src/tfci.ts tfci-worker=src/worker.ts viewer=src/viewer/main.ts \
  viewer=src/viewer/style.css
