"""The records that the stages hand on: circuits, their readouts, and the trace of a cost."""
