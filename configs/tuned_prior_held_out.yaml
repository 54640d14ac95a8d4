# Tunes the shipped ImagePrior on measurements alone, by predicting pixels that the solver is not shown.
#   torchphase fit --config configs/tuned_prior_held_out.yaml --data.path PROBLEMS
# Message passing suits masks and matrices. For any other operator, use torchphase.PlugAndPlay.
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
  loss: held_out
  learning_rate: 0.01
  prior_learning_rate: 0.0005
data:
  class_path: torchphase.training.MeasurementData
  init_args:
    path: problems
    batch_size: 8
trainer:
  max_epochs: -1
  max_steps: 800
  gradient_clip_val: 1.0
  log_every_n_steps: 10
