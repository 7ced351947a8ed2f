"""The change of variables between a score and what a network sees and returns."""
