# Learns three phase-only masks together with the solver that undoes them.
#   torchphase fit --config configs/learned_masks.yaml [--data.folder PICTURES]
model:
  solver:
    class_path: torchphase.TruncatedAmplitudeFlow
    init_args:
      iterations: 10
      learnable: [step, gamma, momentum]
      initializer:
        class_path: torchphase.OptimalSpectral
  operator:
    class_path: torchphase.CodedDiffraction.random
    init_args:
      signal_shape: [32, 32]
      num_masks: 3
      kind: uniform
      seed: 0
      trainable: true
      phase_only: true
  noise:
    class_path: torchphase.PoissonNoise
    init_args:
      photons: 100
data:
  class_path: torchphase.training.ImageData
  init_args:
    batch_size: 16
    crops_per_epoch: 800
trainer:
  max_epochs: 6
  gradient_clip_val: 1.0
  log_every_n_steps: 10
