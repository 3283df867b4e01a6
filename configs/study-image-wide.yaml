# study-image.yaml with balls that are 3% wider, so that the runs reach their limits.
version: 1
job: study
truth: ../data/camera.png
white: 255
seed: 0

observations:
  - count: 4
    operator: {kind: blur, gaussian: 8}
    noise: {uniform: [0, 5]}

sets:
  - {kind: residual_ball, radius: 763.8}  # the paper's is 741.5
  - {kind: box, low: 0, high: 255}
  - {kind: known_frequencies, values: truth, lowest: 32}

start: zeros

runs: 10
relaxations:
  - 1.0
  - 1.9
  - choice: [1.5, 2.3]
  - uniform: [1.5, 2.3]
blocks:
  - {block_size: 2, iterations: 8000}
overrun: 3  # each run goes this many times as far as is plotted, to find its reference
