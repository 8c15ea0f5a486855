#!/bin/sh
# Trains a pyramid from scratch into the folder 4, on the schedule of pyramid-1, which took four
# hours on two cores. A new pyramid also has a post-filter and step modulation, and that one has not.
# Usage: recipes/pyramid-1.sh 'images/*.png' 'images/*[05]0.png'
# The second pattern is of the images to set aside.
set -eu
images=$1 aside=$2

stage() {
  name=$1
  shift
  python "$(dirname "$0")/../examples/sga.py" --model_path "$name" train --train_path "log-$name" \
    --train_glob "$images" --validation_glob "$aside" --augment --harden --batchsize 4 \
    --patchsize 192 "$@"
}

# Two rounds, each of a long stage and then a short one on refined latents.
stage 1 --architecture pyramid --variable_rate --steps_per_epoch 500 --epochs 42
stage 2 --warm_start 1 --refine_steps 10 --learning_rate 5e-4 --seed 1 --steps_per_epoch 100 --epochs 4
stage 3 --warm_start 2 --learning_rate 3e-3 --seed 2 --steps_per_epoch 500 --epochs 44
stage 4 --warm_start 3 --refine_steps 10 --learning_rate 5e-4 --seed 3 --steps_per_epoch 100 --epochs 4
