# Learns the step and the thresholds of each of 10 truncated Wirtinger flow layers.
#   torchphase fit --config configs/learned_steps.yaml [--data.folder PICTURES]
# With no folder it trains on crops of a sample photograph. The paper's start is poor on large
# pictures with so few masks; for those add --model.solver.initializer torchphase.OptimalSpectral.
model:
  solver:
    class_path: torchphase.TruncatedWirtingerFlow
    init_args:
      iterations: 10
      learnable: true
  operator:
    class_path: torchphase.CodedDiffraction.random
    init_args:
      signal_shape: [32, 32]
      num_masks: 6
      seed: 0
data:
  class_path: torchphase.training.ImageData
  init_args:
    batch_size: 16
    crops_per_epoch: 800
trainer:
  max_epochs: 6
  log_every_n_steps: 10
