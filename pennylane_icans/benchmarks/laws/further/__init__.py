"""Two further uses of the problems: the laws under bounds, and the check of forecasts."""
