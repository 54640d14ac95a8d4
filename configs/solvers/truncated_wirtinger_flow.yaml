# Chen and Candès's recipe for photographs: 50 power iterations, then 50 fixed steps.
#   torchphase reconstruct problem.npz -o out.npz --config configs/solvers/truncated_wirtinger_flow.yaml
solver:
  class_path: torchphase.TruncatedWirtingerFlow
  init_args:
    iterations: 50
    step: 0.2
    initializer:
      class_path: torchphase.TruncatedSpectral
      init_args:
        alpha_y: 3
        eigensolver:
          class_path: torchphase.PowerIteration
          init_args:
            iterations: 50
