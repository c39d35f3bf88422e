"""Dense points and surfaces from placed photos."""
