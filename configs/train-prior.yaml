# Trains both priors: python scripts/train_prior.py --config configs/train-prior.yaml
version: 1
seed: 0
out: ../runs/prior        # a checkpoint and the weights; run again to resume
# photographs: my-photos/ # train on a folder of your own sharp images instead
# start_from: ../torchfej/priors/prior.safetensors
tiles: 8000
workers: 2
stages:
  - {task: restore, steps: 3400, learning_rate: 1.2e-3, grey_patches: 24, colour_patches: 16, cool_down: 0}
  - {task: restore, steps: 4200, learning_rate: 1e-3, grey_patches: 12, colour_patches: 8, patch: 96, cool_down: 1}
  - {task: restore, steps: 2000, learning_rate: 6e-4, grey_patches: 6, colour_patches: 6, patch: 96, cool_down: 1}
  - {task: restore, prior: large, steps: 1400, learning_rate: 8e-4, grey_patches: 4, colour_patches: 4, patch: 96, cool_down: 0.7}
