"""The zip layer that torch.save, .keras and .npz files share. The records are those of PKWARE's APPNOTE, section 4."""
