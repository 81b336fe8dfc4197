"""Who runs on what, in which process, and the rows that are stored."""
