"""Forward processes, and what is measured for them."""
