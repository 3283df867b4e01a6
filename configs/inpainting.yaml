# Removes writing and scratches. The other pixels are kept exactly.
version: 1
prior: learned

observations:
  - files: ../data/simulated/scratched.png
    operator: {kind: mask, file: ../data/simulated/scratched-mask.png}  # white where intact

sets:
  - kind: known_pixels
  - {kind: box, low: 0, high: 1}
