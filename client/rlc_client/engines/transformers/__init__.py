"""transformers as an engine: our own batching over its models. Banks are built on this one."""
