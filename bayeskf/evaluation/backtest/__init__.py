"""Rolling-origin forecasts, their scores and their rivals."""
