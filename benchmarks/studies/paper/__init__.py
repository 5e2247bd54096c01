"""The paper's studies: which runs they make, and how they are shown."""
