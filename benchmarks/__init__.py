"""cloudreg beside its peers, in one run. `make bench ARGS=--help` lists the suites."""
