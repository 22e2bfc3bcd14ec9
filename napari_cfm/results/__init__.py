"""An image's results: what they are made from, how they are kept, and their figures."""
