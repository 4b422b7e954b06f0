"""The paper's experiments, sweeps over settings, and the report."""
