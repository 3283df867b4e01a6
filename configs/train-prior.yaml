# Makes the shipped weights: python scripts/train_prior.py --config configs/train-prior.yaml
version: 1
seed: 0
out: ../runs/prior        # a checkpoint and prior.safetensors; run again to resume
# photographs: my-photos/ # train on a folder of your own sharp images instead
# start_from: ../torchfej/priors/prior.safetensors
tiles: 5000
workers: 2
stages:
  - {task: restore, steps: 4200, learning_rate: 2e-3, grey_patches: 4, colour_patches: 2, cool_down: 0.1}
