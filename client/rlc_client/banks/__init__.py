"""The gRPC client: a service, and the banks in it. It needs no model."""
