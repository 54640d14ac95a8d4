# Learns a convolutional prior between amplitude flow steps, for pictures in 0-255 under shot noise.
#   torchphase fit --config configs/learned_prior.yaml --data.folder PICTURES
# It trains on 48 x 48 crops; the solver it gives runs on any size.
model:
  solver:
    class_path: torchphase.TruncatedAmplitudeFlow
    init_args:
      iterations: 10
      learnable: [step, gamma, momentum]
      initializer:
        class_path: torchphase.OptimalSpectral
      prior:
        class_path: torchphase.ConvolutionalPrior
  operator:
    class_path: torchphase.CodedDiffraction.random
    init_args:
      signal_shape: [48, 48]
      num_masks: 4
      kind: uniform
      seed: 0
  noise:
    class_path: torchphase.ShotNoise
    init_args:
      alpha: 27
  learning_rate: 0.01
data:
  class_path: torchphase.training.ImageData
  init_args:
    batch_size: 8
    peak: 255
    crops_per_epoch: 1600
trainer:
  max_epochs: 10
  gradient_clip_val: 1.0
  log_every_n_steps: 10
