# Other weights for ImagePrior. They go on from those of denoiser.yaml, with generated specimens
# among the pictures. docs/training.md says what that gains and loses.
#   torchphase fit --config configs/denoiser_textures.yaml
# Use the result with tp.ImagePrior(weights="runs/image_prior_textures.npz").
seed_everything: 0
model:
  class_path: torchphase.training.DenoiserModule
  init_args:
    start: runs/image_prior.npz
    weights: runs/image_prior_textures.npz
    learning_rate: 0.003
    seed: 1
data:
  class_path: torchphase.training.GeneratedPictures
  init_args:
    pictures: 3001
    crops_per_epoch: 64000
    batch_size: 8
    size: 48
    textures: 0.33
    seed: 1
trainer:
  max_epochs: 1
  val_check_interval: 0.1
