"""The methods. Each says what to measure next, and where to move once it is told the result."""
