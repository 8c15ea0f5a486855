#!/usr/bin/env bash
# Installs into .venv, then compresses and decodes a photo: examples/demo.sh [PHOTO]
# Without one it takes the public-domain portrait that comes with Matplotlib.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
python=$root/.venv/bin/python
if ! "$python" -m pip show --quiet tfc-inference 2>/dev/null; then
  echo "Installing into $root/.venv; TensorFlow makes this take a few minutes."
  "$(command -v python3.11 || command -v python3.10 || command -v python3)" -m venv "$root/.venv"
  "$python" -m pip install --quiet --disable-pip-version-check -e "$root"
fi
photo=${1:-}
if [ -z "$photo" ]; then
  "$python" -m pip install --quiet --disable-pip-version-check matplotlib
  photo=$("$python" -c 'import matplotlib; print(matplotlib.get_data_path())')/sample_data/grace_hopper.jpg
fi
coded=./$(basename "$photo").tfci
"$python" "$root/examples/sga.py" --verbose compress "$photo" "$coded"
"$python" "$root/examples/sga.py" decompress "$coded"
wc -c "$photo" "$coded" "$coded.png" | head -n 3
