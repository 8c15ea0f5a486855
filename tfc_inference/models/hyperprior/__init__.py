"""The paper's model, and the scale hyperprior that it extends."""
