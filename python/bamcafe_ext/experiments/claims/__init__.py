"""The paper's claims, each with a test that a run can pass or fail."""
