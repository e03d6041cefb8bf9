"""The engine: plan what is missing, run a worker per model, keep the tracker true."""
