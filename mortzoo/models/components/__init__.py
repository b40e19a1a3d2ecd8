"""Age, period and cohort terms, and the dynamics of period indices."""
