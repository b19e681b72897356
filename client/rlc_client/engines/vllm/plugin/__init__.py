"""A plugin that makes the stock `vllm serve` correct its answers, with banks of format 3.

vLLM has three kinds of process, and the plugin has a part in each:

- The API server looks each request up and gives it a ticket: `server.py` and `lookups.py`.
- The engine core keeps cache blocks of different corrections apart, and tries the model at start-up: `core.py`.
- Each worker adds what the tickets say to the blocks' outputs: `worker.py` and `buffers.py`.
"""
