"""Several periods in one OPF: profiles, the links between steps, rolling windows and the schedule."""
