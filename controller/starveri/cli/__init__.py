"""The `starveri` command: it parses, calls the library and prints.

Commands import the library inside their bodies, so that `--help` does not wait for numpy.
"""
