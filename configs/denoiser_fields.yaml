# Adds the weights for complex fields to those of denoiser.yaml; no data set is read.
#   torchphase fit --config configs/denoiser_fields.yaml
# Use the result with tp.ImagePrior(weights="runs/image_prior_fields.npz").
seed_everything: 0
model:
  class_path: torchphase.training.DenoiserModule
  init_args:
    start: runs/image_prior.npz
    weights: runs/image_prior_fields.npz
    fields: true
    learning_rate: 0.004
    seed: 1
data:
  class_path: torchphase.training.GeneratedPictures
  init_args:
    fields: true
    pictures: 1501
    crops_per_epoch: 72000
    batch_size: 6
    size: 48
    seed: 1
trainer:
  max_epochs: 1
  val_check_interval: 0.1
