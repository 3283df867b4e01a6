# Enlarges an image to twice its resolution.
version: 1
prior: learned

observations:
  - files: ../data/simulated/small.png
    operator:  # what led from the large image to the file, in this order
      - {kind: blur, gaussian: 0.6, boundary: reflect}  # the lens, in pixels of the large image
      - {kind: downsample, factor: 2}
    noise: {sigma: 0.0042}  # about one level of 255

sets:
  - kind: residual_ball
  - {kind: box, low: 0, high: 1}
