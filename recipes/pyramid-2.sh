#!/bin/sh
# Trains pyramid-1 on into the folder 15, on the schedule of pyramid-2, which took 13 core-hours. It
# gives a model like that one, but not the same weights.
# Usage: recipes/pyramid-2.sh 'photos/*.png' 'photos/*[05]0.png'
# The second pattern is of the photos to set aside. The validation loss is that of unrefined latents,
# which a refined stage trades for better refined ones: compare those with benchmarks/rates.py models.
set -eu
photos=$1 aside=$2 start=pyramid-1

# Each line is a stage: whether it trains on refined latents, the batch, the steps of an epoch, the
# epochs, and the first and last learning rate.
while read -r stage refined batch steps epochs first last; do
  [ "$refined" = yes ] && refine=--refine_steps=8 || refine=
  python "$(dirname "$0")/../examples/sga.py" --model_path "$stage" train --warm_start "$start" \
    --train_path "log-$stage" --train_glob "$photos" --validation_glob "$aside" --augment --harden \
    --patchsize 192 $refine --batchsize "$batch" --steps_per_epoch "$steps" --epochs "$epochs" \
    --seed $((stage + 10)) --learning_rate "$first" --final_learning_rate "$last" </dev/null
  start=$stage
done <<STAGES
1  no  8  500 7  3e-3   2.5e-3
2  no  8  500 14 2.5e-3 2.3e-3
3  no  8  500 6  1.4e-3 1.1e-3
4  no  8  500 6  1e-3   8.5e-4
5  no  8  500 7  8.5e-4 7e-4
6  yes 8  250 5  7e-4   6e-4
7  yes 8  250 3  6e-4   5.7e-4
8  yes 16 250 6  7.2e-4 6.4e-4
9  yes 16 250 2  6.4e-4 5.6e-4
10 no  16 250 4  8e-4   7.2e-4
11 yes 16 250 2  7.2e-4 6.4e-4
12 yes 16 250 5  6.4e-4 4.3e-4
13 yes 16 250 8  4.3e-4 2.1e-4
14 yes 16 250 8  2.1e-4 0
15 yes 16 250 3  1.5e-4 0
STAGES
