"""The parts of a model. Each declares its parameters, its terms and their derivatives."""
