"""Works out this charger's own schedule from the prices that it is sent."""
