"""One test file, run over many parameters and seeds."""
