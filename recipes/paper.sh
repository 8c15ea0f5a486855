#!/bin/sh
# Trains one of the paper's models, as it was published. This takes days on a GPU.
# Usage: recipes/paper.sh 'photos/*.png' LAMBDA [--bits_back]
# The paper's lambdas are 0.001, 0.0025, 0.005, 0.01, 0.02, 0.04 and 0.08.
set -eu
glob=$1 lambda=$2
shift 2
case $lambda in
  0.001) filters=192 epochs=1000 ;;
  0.04) filters=256 epochs=2000 ;;
  0.08) filters=256 epochs=3000 ;;
  *) filters=192 epochs=2000 ;;
esac
python "$(dirname "$0")/../examples/sga.py" "$@" --model_path "paper-$lambda${1:+-bits-back}" \
  train --train_glob "$glob" --train_path "log-$lambda${1:+-bits-back}" --optimizer adam \
  --lambda "$lambda" --num_filters "$filters" --epochs "$epochs"
