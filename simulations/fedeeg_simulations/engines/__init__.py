"""Ways to run the ServerApp and the ClientApp without a real consortium."""
