"""Signs that a model is wrong although its errors are small."""
