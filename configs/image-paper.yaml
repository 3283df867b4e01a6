# The paper's image experiment, by the paper's own method with blocks of M = 2 sets.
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

solver:
  method: extrapolated
  block_size: 2
  relaxation: 1.9
  tol: 1e-3  # this method needs far more steps for the default tolerance
  max_iter: 3000
