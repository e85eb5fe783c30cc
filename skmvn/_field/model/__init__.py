"""What the model is. Each part declares its parameters, its terms and their derivatives."""
