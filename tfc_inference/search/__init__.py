"""The search for better latents."""
