"""``forecast``: what an accuracy will cost, from rehearsals on a local simulator."""
