"""Files of torch.save and torch.jit.save. Their pickles are read as data: nothing is imported, called or built."""
