"""How kernels are compiled and cached, and the compiled steps that all methods share."""
