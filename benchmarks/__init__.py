"""The paper's experiments, as commands. Their flags and output are public; the modules are not."""
