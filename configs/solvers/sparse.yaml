# For noisy measurements of a picture that is sparse in Haar wavelets.
solver:
  class_path: torchphase.ThresholdedWirtingerFlow
  init_args:
    beta: 0.75
    transform: haar
    step: 0.1
