#!/usr/bin/env bash
# Installs into .venv, then compresses and decodes a photo: examples/demo.sh [PHOTO]
# Without one it takes the public-domain portrait that comes with Matplotlib.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
python=$root/.venv/bin/python

supported_python() {
  for candidate in python3 python3.{13,12,11,10,14}; do
    if "$candidate" -c 'import sys; sys.exit(not (3, 10) <= sys.version_info < (3, 15))' 2>/dev/null
    then echo "$candidate"; return; fi
  done
  echo "error: found no Python 3.10 to 3.14; install one and run this again" >&2
  return 1
}

if ! "$python" -m pip show --quiet tfc-inference 2>/dev/null; then
  base=$(supported_python)
  echo "Installing into $root/.venv; TensorFlow makes this take a few minutes."
  "$base" -m venv "$root/.venv"
  "$python" -m pip install --quiet --disable-pip-version-check -c "$root/constraints.txt" -e "$root"
fi
photo=${1:-}
if [ -z "$photo" ]; then
  "$python" -m pip install --quiet --disable-pip-version-check -c "$root/constraints.txt" matplotlib
  photo=$("$python" -c 'import matplotlib; print(matplotlib.get_data_path())')/sample_data/grace_hopper.jpg
fi
coded=./$(basename "$photo").tfci
"$python" "$root/examples/sga.py" --verbose compress "$photo" "$coded"
"$python" "$root/examples/sga.py" decompress "$coded"
wc -c "$photo" "$coded" "$coded.png" | sed -n 1,3p
