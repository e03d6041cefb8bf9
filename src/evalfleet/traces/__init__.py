"""From production traces that people have judged to a dataset, and on to an evaluation."""
