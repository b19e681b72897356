"""llama.cpp as an engine, through llama-cpp-python's bindings to its C API. It needs no torch."""
