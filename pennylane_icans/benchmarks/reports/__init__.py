"""Stored rows as summaries, tables and plots."""
