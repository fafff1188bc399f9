"""Places and paths in; what the schemes that the paper compares with make of them out."""
