# Twice the resolution, from one slightly blurred and noisy image.
version: 1
truth: ../data/astronaut.png

observations:
  - operator:  # applied in this order
      - {kind: blur, gaussian: 0.8, boundary: reflect}
      - {kind: downsample, factor: 2}
    noise: {sigma: 0.004}

sets:
  - kind: residual_ball
  - {kind: box, low: 0, high: 1}
  - {kind: total_variation_ball, radius: truth, factor: 0.76}
