#!/bin/sh
# Trains photo-1 into the folder 6, and photo-bits-back-1 into 6-bits-back. Each took five hours on
# one or two cores. The bundled files are their assets.extra/tfc_inference.npz.
# Usage: recipes/photo-1.sh 'photos/*.png' 'grainy/*.png'
# The grainy images are the top left 512x512 pixels of each photo, plus gray Gaussian noise of
# deviation 25. Photos alone have too little fine detail to bring new channels to life.
set -eu
photos=$1 grainy=$2

stage() {
  name=$1
  shift
  python "$(dirname "$0")/../examples/sga.py" ${bits_back:-} --model_path "$name" train \
    --train_path "log-$name" --augment --num_scales 128 --max_validation_steps 8 "$@"
}

# The transforms.
stage 1 --train_glob "$photos" --variable_rate --num_filters 96 --num_latents 160 --batchsize 3 \
  --patchsize 192 --learning_rate 1.2e-3 --steps_per_epoch 500 --epochs 28
# More latent channels, for the finest detail.
stage 2 --train_glob "$grainy" --warm_start 1 --num_latents 256 --lambda 0.3 --batchsize 3 \
  --patchsize 128 --learning_rate 1e-3 --seed 1 --steps_per_epoch 200 --epochs 5
stage 3 --train_glob "$grainy" --warm_start 2 --lambda 0.3 --batchsize 3 \
  --patchsize 128 --learning_rate 1e-3 --seed 2 --steps_per_epoch 200 --epochs 9
# A sparse basis, and a new hyperprior.
stage 4 --train_glob "$photos" --warm_start 3 --realign --variable_rate --batchsize 4 \
  --patchsize 192 --learning_rate 8e-4 --seed 2 --steps_per_epoch 250 --epochs 37
stage 5 --train_glob "$photos" --warm_start 4 --variable_rate --batchsize 4 \
  --patchsize 192 --learning_rate 7e-4 --seed 3 --steps_per_epoch 250 --epochs 48
# Larger patches. The two models part here, so they have had equal training.
for bits_back in "" --bits_back; do
  stage "6${bits_back:+-bits-back}" --train_glob "$photos" --warm_start 5 --variable_rate \
    --batchsize 2 --patchsize 256 --learning_rate 3e-4 --seed 4 --steps_per_epoch 250 --epochs 18
done
