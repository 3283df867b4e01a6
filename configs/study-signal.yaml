# The paper's four relaxations and the fast method, on its signal experiment. See docs/paper.md.
version: 1
job: study
truth: ../data/signal.csv
seed: 0

observations:
  - count: 20
    operator: {kind: blur, gaussian: {uniform: [10, 30]}}  # drawn for each observation
    noise: {uniform: [-0.15, 0.15]}

sets:
  - kind: slabs  # one for each sample of each observation, as wide as the noise

start: zeros

runs: 10
relaxations:
  - 1.0
  - 1.9
  - choice: [1.5, 2.3]
  - uniform: [1.5, 2.3]
blocks:
  - {block_size: 1, iterations: 20000}
  - {block_size: 16, iterations: 4000}
overrun: 4  # each run goes this many times as far as is plotted, to find its reference
