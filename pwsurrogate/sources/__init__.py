"""Networks, callables and tables behind one protocol."""
