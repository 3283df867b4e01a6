# Trains the recurrent network: python scripts/train_prior.py --config configs/train-prior.yaml
version: 1
seed: 0
out: ../runs/prior        # a checkpoint and prior.safetensors; run again to resume
# photographs: my-photos/ # train on a folder of your own sharp images instead
# start_from: ../torchfej/priors/prior.safetensors
tiles: 5000
workers: 2
stages:
  - {task: denoise, steps: 2600, learning_rate: 1.2e-3, grey_patches: 16, colour_patches: 8, patch: 48}
  - {task: restore, steps: 3300, learning_rate: 4e-4, grey_patches: 8, colour_patches: 4, shortcuts: true}
  - {task: restore, steps: 2800, learning_rate: 6e-4, grey_patches: 16, colour_patches: 8, shortcuts: true}
  - {task: restore, steps: 1500, learning_rate: 5e-4, grey_patches: 8, colour_patches: 4, patch: 96, cool_down: 0}
  - {task: restore, steps: 5400, learning_rate: 5e-4, grey_patches: 8, colour_patches: 4, patch: 96, cool_down: 1}
  - {task: reconstruct, steps: 2800, learning_rate: 3e-4, grey_patches: 8, colour_patches: 4, patch: 96, cool_down: 1}
