# Makes a colour image from a sensor's grey one, in which each pixel saw a single colour.
version: 1
prior: learned

observations:
  - files: ../data/simulated/mosaic.png
    operator: {kind: mosaic, pattern: rggb}

sets:
  - kind: known_pixels  # for a noisy sensor, give the noise above and use residual_ball
  - {kind: box, low: 0, high: 1}
