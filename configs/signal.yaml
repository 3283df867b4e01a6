# The paper's signal experiment, by the fast method: 20,480 slabs.
version: 1
truth: ../data/signal.csv
seed: 0

observations:
  - count: 20
    operator: {kind: blur, gaussian: {uniform: [10, 30]}}  # drawn for each observation
    noise: {uniform: [-0.15, 0.15]}

sets:
  - kind: slabs  # one for each sample of each observation, as wide as the noise

start: zeros
