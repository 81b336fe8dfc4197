"""What the tasks of all families share: their form, some circuits, and exact scores."""
