# Rebuilds the shipped weights: python scripts/train_prior.py --config configs/train-prior.yaml
version: 1
seed: 0
out: ../runs/prior        # checkpoints and prior.safetensors; run again to resume
# photographs: my-photos/ # train on a folder of your own sharp images instead
# start_from: ../torchfej/priors/prior.safetensors
tiles: 6000
stages:
  - {task: denoise, steps: 8000, learning_rate: 2e-3, grey_patches: 8, colour_patches: 4}
  - {task: deblur, steps: 5000, learning_rate: 5e-4, grey_patches: 4, colour_patches: 2}
  - {task: deblur, steps: 5000, learning_rate: 4e-4, grey_patches: 8, colour_patches: 4}
