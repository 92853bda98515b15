"""Training, and what each layer of a model is: a design, an offset and a block of units."""
