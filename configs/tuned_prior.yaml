# Tunes the shipped ImagePrior, and five layers of message passing, to your kind of object.
#   torchphase fit --config configs/tuned_prior.yaml --data.folder PICTURES
# It trains on 32 x 32 crops in 0-255; the solver and the prior that it gives run on any size.
model:
  solver:
    class_path: torchphase.MessagePassing
    init_args:
      iterations: 5
      learnable: true
      prior:
        - class_path: torchphase.NonNegative
        - class_path: torchphase.ImagePrior
          init_args:
            trainable: true
  operator:
    class_path: torchphase.CodedDiffraction.random
    init_args:
      signal_shape: [32, 32]
      num_masks: 2
      kind: uniform
      seed: 0
  noise:
    class_path: torchphase.ShotNoise
    init_args:
      alpha: 27
  fresh_masks: true
  learning_rate: 0.01
  prior_learning_rate: 0.001
data:
  class_path: torchphase.training.ImageData
  init_args:
    batch_size: 8
    peak: 255
    crops_per_epoch: 800
trainer:
  max_epochs: 8
  gradient_clip_val: 1.0
  log_every_n_steps: 10
