"""Run planned circuits. This is the only place where shots are spent, and where they are counted."""
