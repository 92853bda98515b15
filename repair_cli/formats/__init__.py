"""Files: models, data, designs and parity, and the one atomic writer."""
