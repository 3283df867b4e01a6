# Trains both priors further, on a GPU: python scripts/train_prior.py --config configs/train-prior.yaml
version: 1
seed: 0
out: ../runs/prior        # a checkpoint and the weights; run again to resume
# photographs: my-photos/ # train on a folder of your own sharp images instead
start_from: ../torchfej/priors/prior.safetensors # without it, the default begins at random
tiles: 20000
workers: 15               # all but one make examples
stages:
  - {task: restore, steps: 20000, learning_rate: 3e-4, grey_patches: 32, colour_patches: 32, patch: 112, cool_down: 0.85}
  - {task: restore, prior: large, steps: 20000, learning_rate: 3e-4, grey_patches: 32, colour_patches: 32, patch: 112, cool_down: 0.85}
