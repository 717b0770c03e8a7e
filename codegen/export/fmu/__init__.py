"""Functional Mock-up Units: a plant on the time loop's runtime, or the exported sampled step."""
