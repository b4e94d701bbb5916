"""The one join of features with labels, grouped by speaker; what is skipped, and why."""
