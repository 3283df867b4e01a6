# The paper's image experiment, with the learned prior. docs/configs.md explains every key.
version: 1
truth: ../data/camera.png
white: 255
seed: 0

observations:
  - count: 4
    operator: {kind: blur, gaussian: 8}
    noise: {uniform: [0, 5]}

sets:
  - {kind: residual_ball, confidence: 0.95}  # one for each observation
  - {kind: box, low: 0, high: 255}
  - {kind: known_frequencies, values: truth, lowest: 32}

start: zeros
prior: learned  # without it, the result is the first feasible image found
