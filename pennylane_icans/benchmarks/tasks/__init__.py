"""What is optimized: circuits, starts and exact scores."""
