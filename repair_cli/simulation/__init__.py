"""The experiments of the paper's section 7, through the product's own training, damage and repair."""
