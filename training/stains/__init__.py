"""The perceptron that tells H&E, IHC and other stains apart by their colours."""
