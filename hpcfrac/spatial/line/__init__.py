"""The paper's space: one unknown on a uniform line, of any order, with tuned kernels."""
