# A real photograph of a clock, taken while the camera moved sideways.
#   torchfej restore --config configs/deblur.yaml
version: 1
job: deblur
inputs: [../data/clock_motion.png]
out: ../out/deblur
motion: [31, 1] # pixels and degrees, found by trying values
smoothness: 4 # the real path was not quite straight, and a sharper setting shows echoes
compare: true
