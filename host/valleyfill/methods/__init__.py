"""The coordinator's side of each planning method: it sends prices, and receives sums of schedules."""
