"""Says in plain words why a result may not be what the user wanted, without seeing the truth."""
