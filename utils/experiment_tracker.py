"""The tracker, under the name that existing scripts import it by."""

from evalfleet.tracker import ExperimentTracker, generate_experiment_prefix

__all__ = ["ExperimentTracker", "generate_experiment_prefix"]
