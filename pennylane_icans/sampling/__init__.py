"""Run planned circuits. Shots are spent and counted here, and nowhere else."""
