"""The report as one HTML file that needs nothing else."""

from evalfleet.report.page.render import render_html

__all__ = ["render_html"]
