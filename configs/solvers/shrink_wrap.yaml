# For one far-field pattern of an object that covers a few percent of the field, with no support.
# Give the pattern's shape as --signal-shape.
solver:
  class_path: torchphase.RAAR
  init_args:
    iterations: 2000
    polish: 100
    shrink_wrap:
      class_path: torchphase.ShrinkWrap
      init_args:
        area: [0.1, 0.035]
        blur: [3, 0.7]
restarts: 3
