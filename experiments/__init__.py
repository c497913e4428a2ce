"""What `klspec reproduce` runs. Each name has a module here with a function `run`."""

EXPERIMENTS = {
    "paper": "paper.report",
    "measured": "measured",
    "agreement": "agreement",
    "equivalence": "equivalence",
    "accuracy": "accuracy.report",
    "joint": "joint.report",
    "ct": "ct.report",
    "design": "design",
    "nuisance": "nuisance",
    "constraints": "constraints",
    "bounds": "bounds.report",
    "stress": "stress.report",
    "speed": "speed.report",
}
