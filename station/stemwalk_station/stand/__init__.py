"""From tree lists to the figures of a stand."""
