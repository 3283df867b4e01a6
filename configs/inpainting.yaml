# Six pixels in ten are lost. The others are kept exactly, and the gaps are filled smoothly.
version: 1
truth: ../data/chelsea.png

observations:
  - operator: {kind: mask, keep: 0.4}  # for a mask of your own: {kind: mask, file: mask.png}

sets:
  - kind: known_pixels
  - {kind: box, low: 0, high: 1}
  - {kind: total_variation_ball, radius: truth, factor: 0.73}
