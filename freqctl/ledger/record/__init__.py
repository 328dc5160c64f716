"""Stage 1: write down what each round sees of the cloud. Reports are stored as they come."""
