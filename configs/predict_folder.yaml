# Reconstructs every problem file of a folder with the default solver, one result each.
#   torchphase predict --config configs/predict_folder.yaml --data.path PROBLEMS
# Add --ckpt_path FILE for a trained solver, or --trainer.devices 2 for two processes.
data:
  class_path: torchphase.training.MeasurementData
  init_args:
    path: problems
output:
  folder: results
  format: npz
trainer:
  logger: false
