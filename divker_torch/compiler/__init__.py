"""Runs a step faster: traces it, and builds a C function or a torch.compile graph. It knows no formula."""
