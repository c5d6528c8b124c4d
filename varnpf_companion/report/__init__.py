"""The paper's published numbers and claims, our verdicts on them, and its other readings."""
