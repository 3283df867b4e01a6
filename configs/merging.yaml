# Merges three aligned shots of one scene. Each was shaken another way, so each keeps other detail.
version: 1
prior: learned

observations:
  - files: ../data/simulated/shot-1.png
    operator: {kind: blur, motion: [11, 0], boundary: reflect}
    noise: {sigma: 0.02}
  - files: ../data/simulated/shot-2.png
    operator: {kind: blur, motion: [13, 60], boundary: reflect}
    noise: {sigma: 0.02}
  - files: ../data/simulated/shot-3.png
    operator: {kind: blur, motion: [9, 120], boundary: reflect}
    noise: {sigma: 0.02}

sets:
  - kind: residual_ball  # one for each shot
  - {kind: box, low: 0, high: 1}
