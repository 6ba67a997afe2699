"""From records to answers: summaries, intervals, thresholds and the planner."""
