"""Losses over a data set: finding the rows, and measuring a random few of them."""
