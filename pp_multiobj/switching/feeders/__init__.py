"""The search in a radial grid: branch exchanges that are ranked by estimates, and confirmed by solving."""
