"""Feedback with a certificate that the inputs stay within their limits."""
