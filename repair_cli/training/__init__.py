"""The paper's models, trained in memory."""
