compare=Comparison=None
