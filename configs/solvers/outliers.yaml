# For hot and dead pixels. The result lists the pixels that were rejected.
solver: RobustAmplitudeFlow
restarts: 2
