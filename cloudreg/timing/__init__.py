"""`cloudreg bench`: the kernels on this machine's devices, beside plain NumPy."""
