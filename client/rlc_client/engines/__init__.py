"""What runs the model: transformers, vLLM or llama.cpp. Each one implements `method.engine`."""
