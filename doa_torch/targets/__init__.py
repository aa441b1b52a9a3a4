"""What is predicted: how windows are labelled, what a model of those labels outputs, and how that is shown."""
