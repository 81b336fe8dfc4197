"""What a result says of itself, in words and in a plot. No circuit runs for either."""
