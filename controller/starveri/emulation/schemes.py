"""The names of the ways to verify a path. It imports nothing, as `--help` lists them."""

from typing import Literal

# "epic" and "unverified" are the baselines: a MAC at every hop, and plain forwarding.
Scheme = Literal["starveri", "epic", "unverified"]
