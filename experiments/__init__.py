"""What `klspec reproduce` runs. Each name is a module here with a function `run`."""

EXPERIMENTS = ("paper", "measured", "agreement", "equivalence", "accuracy", "speed")
